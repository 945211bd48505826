"""The forward model and its refinements, as pure array-API functions."""
