"""The resolution of a reconstruction, from two half scans."""

import numpy as np
from sklearn.base import clone

from .arrays import on_their_device, to_host
from .estimators import Retriever, fitted
from .estimators.reuse import as_it_was_fitted, with_fitted_geometry
from .metrics import RingCorrelation, fourier_ring_correlation
from .record import Record
from .scan import Scan
from .scan.model_grid import on_model_grid

__all__ = ["estimate_resolution"]


def _as_fitted(model: Retriever, record: Record, scan: Scan) -> Scan:
    """The scan with the corrections of `reconstruct`, and with the probe that it has fitted."""
    state = fitted.state_of(model)
    scan = as_it_was_fitted(state, record, with_fitted_geometry(state, scan), drop=True)
    return on_model_grid(scan).with_probe(state.probe)


@on_their_device
def estimate_resolution(model: Retriever, scan: Scan) -> RingCorrelation:
    """Fit each half of a scan apart, and correlate the two images where the scan passed.

    Each half has half the dose and half the overlap, so the figure is a cautious one.

    Parameters
    ----------
    model : estimator
        Supplies the settings; it is not changed. A result of `reconstruct` also supplies its
        corrections of the scan, and the probe to start from.
    scan : Scan

    Returns
    -------
    magpie_est.metrics.RingCorrelation
        Its `resolution` is in pixels; multiply by ``scan.geometry.pixel_size``.
    """
    if (record := fitted.record_of(model)) is not None:
        scan = _as_fitted(model, record, scan)
    if len(scan) < 2:
        raise ValueError("Two half scans need at least two frames.")
    # One of each consecutive pair, at random: alternate frames of a raster would make stripes.
    pairs = np.arange(len(scan) // 2 * 2).reshape(-1, 2)
    halves = np.random.default_rng(0).permuted(pairs, axis=1).T
    settings = model.get_params(deep=False) | {"callback": None, "warm_start": False}
    half_model = type(model)(**clone(settings, safe=False))
    centres = scan.positions - scan.origin + np.array(scan.frame_shape) / 2
    low, high = np.percentile(centres, [10, 90], axis=0).astype(int)  # inside a round scan too
    region = np.s_[low[0] : high[0] + 1, low[1] : high[1] + 1]
    first, second = (to_host(half_model.fit(scan[half]).reconstruction_)[region] for half in halves)
    return fourier_ring_correlation(first, second)
