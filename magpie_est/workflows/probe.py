"""A first probe for a scan that has none."""

from ..arrays import Array
from ..estimators import MAGPIE
from ..estimators.trials import guess_probe
from ..scan import Scan


def find_probe(scan: Scan, *, n_jobs: int | None = None) -> Array:
    """A probe to start refining from: that of the mean frame, at the defocus that fits best.

    A fit with ``refine_probe=True`` and no probe does this by itself.

    Parameters
    ----------
    scan : Scan
    n_jobs : int, optional
        Threads for the short fits that compare defocus values.

    Returns
    -------
    array of shape (h, w)
    """
    return guess_probe(MAGPIE(refine_probe=True, n_jobs=n_jobs), scan)
