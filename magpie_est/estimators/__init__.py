"""The scikit-learn estimators: parameters, one shared fit loop, fitted attributes."""

from .base import Retriever as Retriever
from .blind import BlindMAGPIE
from .forward import ForwardModel
from .full_gradient import MGOPT, LBFGSRetriever, SurrogateMM
from .pie import MAGPIE, RPIE, find_probe

__all__ = [
    "MAGPIE",
    "MGOPT",
    "RPIE",
    "BlindMAGPIE",
    "ForwardModel",
    "LBFGSRetriever",
    "SurrogateMM",
    "find_probe",
]

ESTIMATORS = {
    cls.__name__: cls for cls in (MAGPIE, MGOPT, RPIE, BlindMAGPIE, LBFGSRetriever, SurrogateMM)
}
