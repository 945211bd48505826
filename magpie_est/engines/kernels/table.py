"""The columns of the table that a pass fills, with a row for each frame."""

MISFIT = 0
GRADIENT_SQUARED = 1
POSITION_PULL = 2  # along rows, then along columns
POSITION_CURVATURE = 4  # likewise
GAIN_PULL = 6
GAIN_CURVATURE = 7
MOMENTS = 8  # three of the signal, then three of the counts less the model
WEIGHT_PULLS = 14  # a real and an imaginary part for each probe variation
