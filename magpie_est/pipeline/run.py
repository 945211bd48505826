"""The public ways down the list of steps: all of it, or as far as a corrected scan."""

import warnings
from collections.abc import Iterable, Sequence
from os import PathLike
from typing import Any

from ..arrays import on_their_device
from ..engines import failing_together
from ..estimators import MAGPIE
from ..record import Fit
from ..report import TRUSTWORTHY, ImageWarning
from ..scan import Scan
from .inputs import open_scan
from .job import Job
from .options import Options, check_skip, sort_overrides
from .orientation import best_orientation
from .resume import resumed
from .steps import CALIBRATING, FITTING, LOOKING, VERDICT

Source = Scan | str | PathLike[str]


def reconstruct(source: Source | Sequence[Source], **overrides: Any) -> MAGPIE:
    """Turn a scan into an image, correcting what its frames show to be wrong, and judge the image.

    Parameters
    ----------
    source : path, Scan or LiberTEM data set, or a list of them
        Several scans that overlap are joined into one fit, each with its own flux and offset.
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
    detector_gain, read_noise : float
        What one photon or electron counts, and the rms noise of a dark pixel, in the frames' unit.
        They are estimated from the frames unless given.
    zone_plate : (diameter, outer zone width, beamstop)
    convergence, defocus : float
        Start from a model probe, as in `magpie_est.probes`.
    start : fitted estimator or path of a result
        Start a new fit from its object, probe and positions.
    calibration : fitted estimator or path of a result
        Of another scan on the same instrument. Its probe and its turn, mirror and step are tried
        first, and kept if they explain these frames too.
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
    return run_job(source, overrides).model


def run_job(source: object, overrides: dict[str, Any], *, gathers_everywhere: bool = True) -> Job:
    options = sort_overrides(source, overrides)
    with failing_together(options.comm), options.running():
        job = (Job if options.resume is None else resumed)(open_scan(source, options), options)
        job.gathers_everywhere = gathers_everywhere
        if job.record.fit is Fit.ENDED and VERDICT.name in job.record.done:
            return job
        if not job.take([*LOOKING, *CALIBRATING, *FITTING, VERDICT]):
            job.record = VERDICT.run(job)  # of the image so far; the job stays where it is
        job.publish(job.record)
    if (report := job.model.report_).verdict != TRUSTWORTHY:
        message = f"The verdict on the image is: {report.verdict}. {' '.join(report.advice)}"
        warnings.warn(message, ImageWarning, stacklevel=3)
    return job


@on_their_device
def calibrate(
    scan: Scan, *, skip: str | Iterable[str] = (), descan: bool = False, n_jobs: int | None = None
) -> Scan:
    """Correct a scan's rotation, mirror, step and defocus, after masking what is faulty.

    It changes only what the frames give evidence against, and looks at a bounded part of them.

    Parameters
    ----------
    scan : Scan
    skip : str or sequence of str, optional
        Steps to leave out: "detector", "frames", "probe" or "geometry".
    descan : bool, default False
        Also take out any movement of the beam across the detector that follows the scan.
    n_jobs : int, optional
        Threads for the trial fits.

    Returns
    -------
    Scan
        With a probe to start refining from. Its `corrections` say what was found.
    """
    job = Job(scan, Options(fitting={"n_jobs": n_jobs}, skip=check_skip(skip), descan=descan))
    job.take([*LOOKING, *CALIBRATING])
    # The scan can carry no settings of an estimator, so it does not speak of them.
    job.record = job.record.without(*job.record.settings)
    return job.scan


@on_their_device
def find_orientation(scan: Scan, *, n_jobs: int | None = None) -> Scan:
    """Correct swapped or mirrored position axes, by a short fit of each of the eight cases.

    Without a known probe, a far-field scan fits its twin image equally well: the object turned
    by 180 degrees, with the opposite phase. Only four cases can then be told apart.

    Parameters
    ----------
    scan : Scan
    n_jobs : int, optional
        Threads for the fits.

    Returns
    -------
    Scan
        With corrected positions and the same frames; `scan` itself if it was right.

    Warns
    -----
    DataWarning
        If the best does not clearly beat the runner-up, or the twin cannot be excluded.
    """
    return scan.oriented(best_orientation(scan, n_jobs))
