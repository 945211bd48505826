"""From a fitted estimator to an image that can be measured on.

`view.py` puts the fitted wave on the wanted axes, `reference.py` levels it on an empty region, and
`calibrated.py` joins the two.
"""

from .calibrated import CalibratedImage, calibrated_image

__all__ = ["CalibratedImage", "calibrated_image"]
