"""The thresholds that several stages share. Any other stands beside the step that uses it.

`estimators/trials.py` defines the signal and the excess. What a fit leaves *unexplained* is its
excess over the signal.
"""

from ..estimators.trials import Margin

MIN_FRAMES = 16  # fewer give a trial nothing to go by

# Shares of the signal that a fit leaves unexplained.
NEGLIGIBLE = 0.002  # a better fit would change the image by a few per cent at most
NOTICEABLE = 0.025  # a fit that leaves more may lack a part of the instrument
EXPLAINED = 0.05  # a start that leaves less needs no rival
SOUND = 0.3  # measured scans with a right image leave up to a quarter
LOST = 0.5  # a fit that leaves more has found no image

# What a challenger must gain. Less than 15 % of the excess may come of merely converging sooner.
CLEAR_GAIN = Margin(0.15, NEGLIGIBLE)  # to overrule the file
LARGE_GAIN = Margin(0.3, NOTICEABLE)  # to overrule it at a risk, or at much cost
FAR_BETTER = 0.55  # of what the holder leaves unexplained, for a fit of resampled frames

BRIGHT = 0.2  # of the mean frame's peak, for a pixel of the bright field
WIDE_BEAM = 0.1  # of the beam's light at the rim of its window, which then cannot hold it
