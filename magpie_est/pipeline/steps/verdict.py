"""From the evidence to the image's likely error, and from that to the verdict and its advice."""

import math
from collections.abc import Iterator

from ...record import Record
from ...report import EVIDENCE, Finding, doubt
from ...scan import access
from .. import evidence, limits
from ..job import Job
from .models import is_electrons
from .positions import promise_of_positions

CODES: tuple[str, ...] = ("error", "misfit", "halves", "unexplained", "modes_fall_short")
CODES += ("wide_beam", "absorbs")
CODES += ("static_misfit", "poor_frames", "overlap", "unresolved", "broad_features", "may_descan")
CODES += tuple(f"needs_{name}" for name in ("n_slices", "n_probe_variations", "n_probe_modes"))
FWHM = 2.355  # of a Gaussian blur, over its width
RICHER_MODELS = {
    "n_slices": ("two slices", "The sample seems thick: set n_slices and slice_spacing."),
    "n_probe_variations": ("a varying probe", "The beam seems to vary: set n_probe_variations=2."),
    "n_probe_modes": ("probe modes", "The beam seems incoherent or shaky: set n_probe_modes=3."),
}


def _sees_broad_features(job: Job) -> bool:
    """The near field hardly does, and an electron image's lie far below the beam's own wander."""
    return not (access.is_near_field(job.loaded) or is_electrons(job.loaded))


def _parts(job: Job, figures: dict[str, float]) -> dict[str, float]:
    """What each source adds to the error, in quadrature, by the code of its objection."""
    far, near, broad, small, large = limits.ERROR_WEIGHTS
    halves = near if access.is_near_field(job.loaded) else far  # there, slow errors lie beyond them
    # In much noise, an excess is mostly the noise model's own error.
    clear = max(1 - figures["shot_noise"] / (figures["mean_frame_misfit"] or 1), 0)
    misfit = min(figures["unexplained"], 1) * clear
    return {
        "unresolved": halves * figures["half_scan_error"],
        "broad_features": broad * figures["broad_error"] * _sees_broad_features(job),
        "absorbs": figures["forbidden"],
        # A small misfit reaches the image as noise does. A large one is a sign of a wrong model.
        "unexplained": math.hypot(small * misfit**0.5, large * max(misfit - limits.EXPLAINED, 0)),
        # The bowl may well be the sample's own, so by itself it fails no image.
        "may_descan": min(figures.get("bowl", 0) / figures["contrast"], 2 * limits.DOUBTFUL),
    }


def _about_error(job: Job, parts: dict[str, float]) -> Finding:
    error, pixels = min(math.hypot(*parts.values()), 1.0), FWHM * limits.BLURS[0]
    pitch = job.loaded.geometry and job.loaded.geometry.pixel_size
    size = f"{pixels:.1f} pixels" + (f" ({pixels * max(pitch):.2g} m)" if pitch else "")
    sentence = f"The image's error is about {error:.0%} of its contrast, at a resolution of {size}."
    if not _sees_broad_features(job):
        sentence += " That leaves out the broadest features."
    figures = {f"error_from_{code}": part for code, part in parts.items()}
    return Finding("error", EVIDENCE, sentence, {"error": error, "resolution": pixels} | figures)


def _causes(job: Job, figures: dict[str, float]) -> Iterator[Finding]:
    """Those that have left a mark of their own in the misfit."""
    left = {name: figures.get(f"left_with_{name}", 1) for name in RICHER_MODELS}
    if left[best := min(left, key=left.__getitem__)] < 1 - limits.MORE_PHYSICS:
        model, advice = RICHER_MODELS[best]
        sentence = f"A trial with {model} explains {min(1 - left[best], 1):.0%} of the rest."
        yield doubt(f"needs_{best}", sentence, advice)
    unexplained = figures["unexplained"]
    # Modes take up a part of any misfit, so they clear an image only by explaining most of it.
    before = [x.figures["unexplained"] for x in job.record.findings if x.code == "n_probe_modes"]
    if before and limits.SOUND / 2 < before[0] < unexplained / (1 - limits.MORE_PHYSICS):
        advice = "Check the detector's linearity, and look for vibration. Then try more modes."
        yield doubt("modes_fall_short", "Probe modes explain only a part of the misfit.", advice)
    if figures["static_share"] > limits.STATIC and unexplained > limits.EXPLAINED:
        sentence = f"{figures['static_share']:.0%} of the misfit is the same in every frame."
        advice = "Check the detector's mask, dark frame and flat field, and refine the probe."
        yield doubt("static_misfit", sentence, advice)
    is_wide = figures["beam_at_rim"] > limits.FEW and not access.is_near_field(job.loaded)
    if is_wide and unexplained > limits.EXPLAINED:
        sentence = f"{figures['beam_at_rim']:.0%} of the beam lies at the rim of its window."
        yield doubt("wide_beam", sentence, "Bin the frames less, or record them further away.")
    if figures["poor_frames"] > limits.FEW:
        sentence = f"{figures['poor_frames']:.0%} of the frames fit far worse than the others."
        advice = "Check that frames and positions are in step, and that the sample held still."
        yield doubt("poor_frames", sentence, advice)
    if figures["overlap"] < limits.LEAST_OVERLAP:
        sentence = f"A pixel is lit by only {figures['overlap']:.1f} frames."
        yield doubt("overlap", sentence, "Scan with a smaller step or a wider beam.")


def _about_misfit(job: Job, figures: dict[str, float]) -> str:
    outcome = job.measured()[0]
    excess = outcome.misfits.sum() * (1 - figures["shot_noise"] / figures["misfit"])
    if figures["unexplained"] > limits.LOST:
        return (
            "No start led to an image. Check the positions and their unit, the pixel size, and "
            "near or far field. Then give a probe from a scan that has worked."
        )
    if limits.EPOCHS * promise_of_positions(outcome).sum() > limits.WORTH * excess:
        return "The positions seem wrong: try refine_positions, and check the stage."
    return (
        "The frames hold something that the model lacks. Look for a detector that blurs or is not "
        "linear, for several wavelengths, and for a sample that changes."
    )


def _objection(job: Job, code: str, figures: dict[str, float]) -> tuple[str, str]:
    """The sentence and the advice for a source of error."""
    if code == "unexplained":
        return "", _about_misfit(job, figures)
    if code == "unresolved":
        coarse = figures["coarse_half_scan_error"]
        sentence = f"At {FWHM * limits.BLURS[1]:.0f} pixels, the halves differ by {coarse:.0%}."
        return (
            sentence,
            "Trust the larger features only. Finer ones need more dose or more overlap.",
        )
    if code == "absorbs":
        sentence = "Both halves of the data show absorption that the constraint has taken away."
        return sentence, "Fit again with object_constraint=None, at more dose if you can."
    if code == "broad_features":
        sentence = "The frames' centres of mass leave the broadest features of the phase unsure."
        return sentence, "Trust the detail only. Broad features need more dose or a steadier beam."
    sentence = (
        f"The beam moves across the detector with the scan, which puts a bowl of "
        f"{figures['bowl']:.2g} radians rms on the phase. A thick round sample does just the same."
    )
    return sentence, "If the sample is flat, pass --descan, or descan=True."


def judge(job: Job) -> Record:
    (outcome, rest), record = job.measured(), job.record.without(*CODES)
    halves = job.once(
        lambda: evidence.image_figures(job.model, job.scan, job.statistics.totals, outcome)
    )
    earlier = {
        name: x
        for found in record.findings
        if found.kind == EVIDENCE
        for name, x in found.figures.items()
    }
    parts = _parts(job, figures := earlier | rest | halves)
    about_rest = (
        f"The model leaves {min(rest['unexplained'], 1):.0%} of the signal unexplained "
        f"(misfit {rest['misfit']:.3g}, noise {rest['shot_noise']:.3g})."
    )
    apart = halves["half_scan_error"]
    about_halves = f"Images from two halves of the data differ by {apart:.0%} of the contrast."
    findings = [about_error := _about_error(job, parts)]
    findings += [
        Finding("misfit", EVIDENCE, about_rest, rest),
        Finding("halves", EVIDENCE, about_halves, halves),
    ]
    error, causes = about_error.figures["error"], list(_causes(job, figures))
    if error > limits.DOUBTFUL or parts["unresolved"] > limits.RIGHT:
        code = max(parts, key=parts.__getitem__)
        largest = doubt(code, *_objection(job, code, figures), fails=error > limits.FAILED)
        # A mark of its own says more of the cause than the size of the misfit does.
        causes = [*causes, largest] if code in ("unexplained", "unresolved") else [largest, *causes]
    return record.noting(*findings, *causes)
