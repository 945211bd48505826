"""The user's one dial: how much time is spent on the model and on the fit."""

from typing import NamedTuple

from ..estimators.trials import Margin, PatchSize


class Effort(NamedTuple):
    patch: PatchSize | None  # on which the model grows; with None it does not
    margin: Margin  # what a richer model must gain
    lap: int  # epochs for which a richer model is tried
    patience: float  # divides the drift of the image at which the fit stops


EFFORTS = {
    "quick": Effort(None, Margin(0.15, 0.025), 4, 1 / 3),
    "standard": Effort(PatchSize(2**22, 120, 2048, 0.96), Margin(0.03, 0.002, True), 6, 1.0),
    "best": Effort(PatchSize(2**24, 256, 8192, 1.0), Margin(0.01, 0.0002, True), 12, 2.5),
}
