"""The algorithms: each advances a `State` by one epoch, through an engine."""
