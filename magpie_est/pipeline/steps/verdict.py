"""From the evidence to the objections, the worst of which is the verdict."""

from collections.abc import Iterator

from ...arrays import HostArray
from ...estimators import fitted
from ...record import Record
from ...report import EVIDENCE, Finding, doubt
from ...scan import access
from .. import evidence, limits
from ..job import Job

GEOMETRY = (
    "Check the positions and their unit, the pixel size, and near or far field. "
    "Then try refine_positions or n_probe_modes."
)
CODES = ("misfit", "halves", "unexplained", "static_misfit", "poor_frames", "overlap", "unresolved")


def _objections(figures: dict[str, float], *, near_field: bool) -> Iterator[Finding]:
    unexplained, fine = figures["unexplained"], figures["half_scan_error"]
    # Where half as much is unexplained, it must not also reach into the image.
    shows = fine > limits.HALVES_DIFFER / 2 and not near_field
    is_noisy = figures["shot_noise"] > limits.NOISY * figures["mean_frame_misfit"]
    if unexplained > limits.SOUND / (1 + shows) and not is_noisy:
        yield doubt("unexplained", "", GEOMETRY, fails=unexplained > limits.LOST)
    if figures["static_share"] > limits.STATIC and unexplained > limits.EXPLAINED:
        sentence = f"{figures['static_share']:.0%} of the misfit is the same in every frame."
        advice = "Check the detector's mask, dark frame and flat field, and refine the probe."
        yield doubt("static_misfit", sentence, advice)
    if figures["poor_frames"] > limits.FEW:
        sentence = f"{figures['poor_frames']:.0%} of the frames fit far worse than the others."
        advice = "Check that frames and positions are in step, and that the sample held still."
        yield doubt("poor_frames", sentence, advice)
    if figures["overlap"] < limits.LEAST_OVERLAP:
        sentence = f"A pixel is lit by only {figures['overlap']:.1f} frames."
        yield doubt("overlap", sentence, "Scan with a smaller step or a wider beam.")
    if (coarse := figures["coarse_half_scan_error"]) > limits.HALVES_FAIL:
        yield doubt(
            "unresolved", f"Even blurred, they differ by {coarse:.0%}.", GEOMETRY, fails=True
        )
    elif fine > (limits.HALVES_DIFFER_NEAR if near_field else limits.HALVES_DIFFER):
        sentence = f"Blurred by {limits.BLURS[1]:g} pixels, they differ by {coarse:.0%}."
        advice = "Trust the larger features only. Finer ones need more dose or more overlap."
        yield doubt("unresolved", sentence, advice)


def _findings(job: Job, misfits: HostArray, totals: HostArray) -> list[Finding]:
    scan, state = job.scan, fitted.state_of(job.model)
    rest = evidence.residual_figures(state, scan, misfits, totals)
    halves = evidence.half_scan_figures(job.model, scan)
    about_rest = (
        f"The model leaves {min(rest['unexplained'], 1):.0%} of the signal unexplained "
        f"(misfit {rest['misfit']:.3g}, noise {rest['shot_noise']:.3g})."
    )
    error = halves["half_scan_error"]
    about_halves = f"Images from two halves of the data differ by {error:.0%} of the contrast."
    return [
        Finding("misfit", EVIDENCE, about_rest, rest),
        Finding("halves", EVIDENCE, about_halves, halves),
        *_objections(rest | halves, near_field=access.is_near_field(scan)),
    ]


def judge(job: Job) -> Record:
    misfits, totals = job.measured().misfits, job.statistics.totals
    return job.once(lambda: job.record.without(*CODES).noting(*_findings(job, misfits, totals)))
