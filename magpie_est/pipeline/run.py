"""The stages from a scan to a judged image, and the public calls that run some or all of them."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, Literal, Never

from ..arrays import Array, Numbers, on_their_device
from ..engines import failing_together
from ..estimators import MAGPIE
from ..estimators.parameters import Auto, CoarseCorrection, Constraint, EngineName, NoiseModel, Seed
from ..io.files import StrPath
from ..report import TRUSTWORTHY, ImageWarning
from ..scan import Scan
from . import cleaning, fitting, judging, modelling, starting
from .inputs import open_scan
from .job import Job
from .options import UNSET, Options, Result, check_skip, sort_overrides
from .resume import resumed
from .starting.orientation import best_orientation

Source = Scan | str | PathLike[str] | Array


def reconstruct(
    source: Source | Sequence[Source],
    *,
    effort: Literal["quick", "standard", "best"] | None = UNSET,
    skip: str | Iterable[str] | None = UNSET,
    orientation: str | None = UNSET,
    descan: bool = UNSET,
    detector_gain: float | None = UNSET,
    read_noise: float | None = UNSET,
    zone_plate: Sequence[float] | None = UNSET,
    convergence: float | None = UNSET,
    defocus: float | None = UNSET,
    start: Result | None = UNSET,
    calibration: Result | None = UNSET,
    resume: Result | None = UNSET,
    device: str | None = UNSET,
    comm: Any = UNSET,
    # As in `load_scan`.
    datasets: Mapping[str, str] | None = UNSET,
    parameters: StrPath | None = UNSET,
    positions: Array | StrPath | None = UNSET,
    position_unit: str | None = UNSET,
    position_columns: Sequence[str | int] | None = UNSET,
    scan_step: Numbers | None = UNSET,
    scan_shape: Sequence[int] | None = UNSET,
    scan_number: int | str | None = UNSET,
    frames: slice | None = UNSET,
    flyback: int = UNSET,
    scan_region: tuple[slice, slice] | None = UNSET,
    scan_rotation: float | None = UNSET,
    scan_mirror: bool = UNSET,
    probe: Array | StrPath | None = UNSET,
    valid: Array | StrPath | None = UNSET,
    dark: Array | StrPath | None = UNSET,
    flat_field: Array | StrPath | None = UNSET,
    wavelength: float | None = UNSET,
    energy: float | None = UNSET,
    voltage: float | None = UNSET,
    distance: float | None = UNSET,
    detector_pixel: Numbers | None = UNSET,
    pixel_size: Numbers | None = UNSET,
    semi_angle: float | None = UNSET,
    near_field: bool | None = UNSET,
    focus_distance: float | None = UNSET,
    surface_tilt: Numbers | None = UNSET,
    position_axes: str | None = UNSET,
    crystal_tilt: Numbers | None = UNSET,
    spectrum: Array | StrPath | None = UNSET,
    point_spread: Array | StrPath | None = UNSET,
    oversampling: int = UNSET,
    dc: str | None = UNSET,
    center: Numbers | Literal["auto"] | None = UNSET,
    crop: int | Sequence[int] | None = UNSET,
    binning: int = UNSET,
    lazy: bool | Literal["auto"] = UNSET,
    max_object_pixels: int = UNSET,
    # As in `MAGPIE`.
    levels: int | None = UNSET,
    coarse_correction: CoarseCorrection = UNSET,
    alpha: float | Auto = UNSET,
    regularization: Array | Callable[[Array], Array] | None = UNSET,
    recycle_phase: bool = UNSET,
    momentum: float = UNSET,
    refine_probe: bool = UNSET,
    n_probe_modes: int | None = UNSET,
    refine_positions: bool = UNSET,
    refine_gains: bool = UNSET,
    refine_background: bool = UNSET,
    restrain: bool = UNSET,
    n_probe_variations: int = UNSET,
    n_slices: int = UNSET,
    slice_spacing: Numbers | None = UNSET,
    noise_model: NoiseModel = UNSET,
    object_constraint: Constraint | None = UNSET,
    batch_size: int | None = UNSET,
    whole_object: bool = UNSET,
    max_iter: int = UNSET,
    tol: float | Auto = UNSET,
    init: Array | Literal["dpc", "auto"] | None = UNSET,
    engine: EngineName = UNSET,
    n_jobs: int | None = UNSET,
    memory_budget: float = UNSET,
    random_state: Seed | None = UNSET,
    verbose: int = UNSET,
    callback: Callable[[Any], object] | None = UNSET,
    **overrides: Never,  # so that a misspelt name gets the nearest right one in its error
) -> MAGPIE:
    """Turn a scan into an image, correcting what its frames show to be wrong, and judge the image.

    Parameters
    ----------
    source : path, array or Scan, or a list of them
        Or anything else that `load_scan` takes, such as a HyperSpy signal or a py4DSTEM datacube.
        Several scans that overlap are joined into one fit, each with its own flux and offset.
    **keywords
        The arguments of `load_scan`, the parameters of `MAGPIE`, and those below. Whatever is left
        unset comes from the file or goes by evidence. What you set is never overruled:
        ``refine_positions=False`` forbids what would otherwise be tried.

    Other Parameters
    ----------------
    effort : {"standard", "quick", "best"}
        Quick is for feedback at the instrument. Best is for the figure in a paper, and may take
        ten times as long as standard.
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
        Continue that fit, for up to `max_iter` epochs in all. An estimator is continued in place.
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
    keywords = dict(locals())
    del keywords["source"], keywords["overrides"]
    given = {name: value for name, value in keywords.items() if value is not UNSET}
    return run_job(source, given | overrides).model


def _begin(job: Job) -> fitting.WholeFit:
    """The stages before the first epoch of the whole scan."""
    job = cleaning.clean(job)
    job = job.after(starting.find_start)
    plan = modelling.grow_model(job)
    return fitting.begin(plan)


def _completed(fit: fitting.WholeFit) -> fitting.WholeFit:
    """The fit at its end. A sample that has slipped sends the job back to the first stage."""
    fit = fitting.complete(fit)
    while fit.job.record.has_slip_to_mend:
        mended = fitting.complete(_begin(fitting.put_back(fit.job)))
        better = fitting.better_of(fit, mended)
        fit = mended if better is mended else fitting.complete(better)
    return fit


def run_job(
    source: object, overrides: dict[str, Any], *, gathers_everywhere: bool = True
) -> fitting.WholeFit:
    """All the stages. The fit's model has the report, and its job the scan as it was fitted."""
    options = replace(sort_overrides(source, overrides), gathers_everywhere=gathers_everywhere)
    with failing_together(options.comm), options.running():
        job = Job.of(open_scan(source, options), options)
        fit = _begin(job) if options.resume is None else resumed(job)
        if "verdict" not in fit.job.record.done:
            fit = _completed(fit)
            if fit.has_ended:  # or else the verdict is on the image so far
                fit = fit.having_done("verdict")
            fit.publish(judging.judge(fit))
    report = fit.model.report_
    if report.verdict != TRUSTWORTHY:
        message = f"The verdict on the image is: {report.verdict}. {' '.join(report.advice)}"
        warnings.warn(message, ImageWarning, stacklevel=3)
    return fit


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
    options = Options(fitting={"n_jobs": n_jobs}, skip=check_skip(skip), descan=descan)
    return starting.find_start(cleaning.clean(Job.of(scan, options))).scan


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
