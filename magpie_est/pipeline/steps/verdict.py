"""From the evidence to the objections, the worst of which is the verdict."""

from collections.abc import Iterator

from ...record import Record
from ...report import EVIDENCE, Finding, doubt
from ...scan import access
from .. import evidence, limits
from ..job import Job

GEOMETRY = (
    "Check the positions and their unit, the pixel size, and near or far field. "
    "Then try refine_positions or n_probe_modes."
)
CODES: tuple[str, ...] = ("misfit", "halves", "unexplained", "modes_fall_short", "static_misfit")
CODES += ("poor_frames", "overlap", "unresolved")


def _objections(job: Job, figures: dict[str, float]) -> Iterator[Finding]:
    near_field = access.is_near_field(job.loaded)
    unexplained, fine = figures["unexplained"], figures["half_scan_error"]
    # Where half as much is unexplained, it must not also reach into the image.
    shows = fine > limits.HALVES_DIFFER / 2 and not near_field
    is_noisy = figures["shot_noise"] > limits.NOISY * figures["mean_frame_misfit"]
    if unexplained > limits.SOUND / (1 + shows) and not is_noisy:
        yield doubt("unexplained", "", GEOMETRY, fails=unexplained > limits.LOST)
    # Modes take up a part of any misfit, so they clear an image only by explaining most of it.
    before = [x.figures["unexplained"] for x in job.record.findings if x.code == "n_probe_modes"]
    if before and limits.SOUND / 2 < before[0] < unexplained / (1 - limits.MORE_PHYSICS):
        advice = "Check the detector's linearity, and look for vibration. Then try more modes."
        yield doubt("modes_fall_short", "Probe modes explain only a part of the misfit.", advice)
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
        sentence = f"Even blurred, they differ by {coarse:.0%}."
        yield doubt("unresolved", sentence, GEOMETRY, fails=True)
    elif fine > (limits.HALVES_DIFFER_NEAR if near_field else limits.HALVES_DIFFER):
        sentence = f"Blurred by {limits.BLURS[1]:g} pixels, they differ by {coarse:.0%}."
        advice = "Trust the larger features only. Finer ones need more dose or more overlap."
        yield doubt("unresolved", sentence, advice)


def judge(job: Job) -> Record:
    rest, record = job.measured()[1], job.record.without(*CODES)
    halves = job.once(lambda: evidence.half_scan_figures(job.model, job.scan))
    about_rest = (
        f"The model leaves {min(rest['unexplained'], 1):.0%} of the signal unexplained "
        f"(misfit {rest['misfit']:.3g}, noise {rest['shot_noise']:.3g})."
    )
    error = halves["half_scan_error"]
    about_halves = f"Images from two halves of the data differ by {error:.0%} of the contrast."
    evident = [Finding("misfit", EVIDENCE, about_rest, rest)]
    evident.append(Finding("halves", EVIDENCE, about_halves, halves))
    return record.noting(*evident, *_objections(job, rest | halves))
