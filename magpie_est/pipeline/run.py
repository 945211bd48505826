"""`reconstruct`: from a source to a judged image."""

import warnings
from typing import Any

from ..engines import failing_together
from ..report import TRUSTWORTHY, UNFINISHED, ImageWarning, Report
from ..workflows.verdict import with_earlier_doubts
from .inputs import open_scan
from .job import Job
from .options import sort_overrides


def reconstruct(source: Any, **overrides: Any) -> Any:
    """Turn a scan into an image, correcting what its frames show to be wrong, and judge the image.

    Parameters
    ----------
    source : path or Scan
    **overrides
        Any argument of `load_scan`, any parameter of `MAGPIE`, and those below. What you set is
        never overruled: ``refine_positions=False`` forbids what would otherwise go by evidence.

    Other Parameters
    ----------------
    skip : str or sequence of str
        Corrections to leave out: "detector", "frames", "probe", "geometry", "grid" or "all".
    orientation : str
        A case of `Scan.oriented`, or "auto" for the best of the eight, in place of calibration.
    descan : bool
        Take out any movement of the beam across the detector that follows the scan.
    zone_plate : (diameter, outer zone width, beamstop)
    convergence, defocus : float
        Start from a model probe, as in `magpie_est.probes`.
    start : fitted estimator or path of a result
        Start a new fit from its object, probe and positions.
    resume : fitted estimator or path of a result
        Continue that fit, for up to `max_iter` epochs in all.
    device : str
        "cpu", "cuda[:N]", "jax[:DEVICE]" or "torch:DEVICE". The default is that of the probe.
    comm : mpi4py communicator
        Share the work among its ranks, which must all make this call.

    Returns
    -------
    MAGPIE
        Fitted, with a `report_`, which is a `Report`.

    Warns
    -----
    ImageWarning
        If the verdict is doubtful or failed.

    Examples
    --------
    >>> from magpie_est.datasets import make_scan
    >>> scan, _ = make_scan(object_size=96, frame_size=32, overlap_ratio=0.8, random_state=0)
    >>> reconstruct(scan).report_.verdict
    'trustworthy'
    """
    return finish(begin(source, overrides))


def begin(source: Any, overrides: dict[str, Any]) -> Job:
    """The first half of `reconstruct`: up to an estimator that is ready to fit."""
    options = sort_overrides(source, overrides)
    with failing_together(options.comm):
        job = Job(open_scan(source, options), options)
        if options.resume is None:
            job.plan()
        else:
            job.resume()
    return job


def finish(job: Job) -> Any:
    """The second half: the fit, and its verdict."""
    with failing_together(job.options.comm):
        if (
            not job.has_work
            and job.model.converged_
            and getattr(job.model, "report_", Report()).verdict != UNFINISHED
        ):
            return job.model
        if job.has_work:
            job.fit()
        job.measure()
        if job.has_work:
            if job.model.converged_ and job.drop_unexplained_frames():
                job.fit()
                job.measure()
            job.suppress_grid()
        report = job.judge()
        if job.has_work and job.model.converged_ and job.add_probe_modes(report):
            job.fit()
            job.measure()
            job.suppress_grid()
            report = with_earlier_doubts(job.judge(), report)
        job.model.report_ = report
    if report.verdict != TRUSTWORTHY:
        message = f"The verdict on the image is: {report.verdict}. {' '.join(report.advice)}"
        warnings.warn(message, ImageWarning, stacklevel=3)
    return job.model
