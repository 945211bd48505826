"""The scikit-learn estimators: parameters, one shared fit loop, fitted attributes."""

from ._full_gradient import MGOPT, LBFGSRetriever, SurrogateMM
from ._pie import MAGPIE, RPIE

__all__ = ["MAGPIE", "MGOPT", "RPIE", "LBFGSRetriever", "SurrogateMM"]
