"""The multigrid building blocks of the paper's sections 2.2 and 4, for any array namespace.

Every function acts on the last two axes; any before them are a batch.
"""

from .cycle import Level, build_levels, format_levels, rpie_regularization, v_cycle
from .transfer import max_levels, prolong, restrict
from .weights import coarsen, object_weight, regularization_weight, wave_weight

__all__ = [
    "Level",
    "build_levels",
    "coarsen",
    "format_levels",
    "max_levels",
    "object_weight",
    "prolong",
    "regularization_weight",
    "restrict",
    "rpie_regularization",
    "v_cycle",
    "wave_weight",
]
