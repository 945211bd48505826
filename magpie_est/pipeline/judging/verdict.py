"""From the evidence to the image's likely error, and from that to the verdict and its advice."""

import math
from collections.abc import Iterator

from ...engines import Outcome
from ...estimators import MAGPIE, fitted
from ...report import EVIDENCE, Finding, doubt
from ...scan import access
from ...solvers.schedule import LEAST_OVERLAP
from .. import limits
from ..job import Job
from . import evidence

RIGHT = 0.15  # of the contrast; noise is measured and not guessed, so it needs no allowance
DOUBTFUL = 0.2  # of the contrast, as the stated error; the true one may then be 0.3, which shows
FAILED = 0.5  # likewise; half of what such an image shows is not there
ERROR_WEIGHTS = 1.1, 3.3, 0.6, 0.18, 1.8  # fitted to simulations: see `_parts`
MISSING = 0.45  # of the excess; a model that explains so much of it is missing from the fit
STATIC = 0.3  # of the misfit; if more is the same in every frame, the detector is suspect
POOR_FRAMES = 0.1  # of the frames
FWHM = 2.355  # of a Gaussian blur, over its width
RICHER_MODELS = {
    "n_slices": ("two slices", "The sample seems thick: set n_slices and slice_spacing."),
    "n_probe_variations": ("a varying probe", "The beam seems to vary: set n_probe_variations=2."),
    "n_probe_modes": ("probe modes", "The beam seems incoherent or shaky: set n_probe_modes=3."),
}


def _sees_broad_features(job: Job) -> bool:
    """The near field hardly does, and an electron image's lie far below the beam's own wander."""
    return not (access.is_near_field(job.loaded) or access.is_electrons(job.loaded))


def _parts(job: Job, figures: dict[str, float]) -> dict[str, float]:
    """What each source adds to the error, in quadrature, by the code of its objection."""
    far, near, broad, small, large = ERROR_WEIGHTS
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
        "may_descan": min(figures.get("bowl", 0) / figures["contrast"], 2 * DOUBTFUL),
    }


def _about_error(job: Job, parts: dict[str, float]) -> Finding:
    error, pixels = min(math.hypot(*parts.values()), 1.0), FWHM * evidence.BLURS[0]
    pitch = job.loaded.geometry and job.loaded.geometry.pixel_size
    size = f"{pixels:.1f} pixels" + (f" ({pixels * max(pitch):.2g} m)" if pitch else "")
    sentence = f"The image's error is about {error:.0%} of its contrast, at a resolution of {size}."
    if not _sees_broad_features(job):
        sentence += " That leaves out the broadest features."
    figures = {f"error_from_{code}": part for code, part in parts.items()}
    return Finding("error", EVIDENCE, sentence, {"error": error, "resolution": pixels} | figures)


def _causes(job: Job, figures: dict[str, float]) -> Iterator[Finding]:
    """Those that have left a mark of their own in the misfit."""
    for name, gain in job.record.unfitted.items():
        if gain > MISSING:
            model, advice = RICHER_MODELS[name]
            sentence = f"A trial with {model} explains {min(gain, 1):.0%} of the rest."
            yield doubt(f"needs_{name}", sentence, advice)
    unexplained = figures["unexplained"]
    if figures["static_share"] > STATIC and unexplained > limits.EXPLAINED:
        sentence = f"{figures['static_share']:.0%} of the misfit is the same in every frame."
        advice = "Check the detector's mask, dark frame and flat field, and refine the probe."
        yield doubt("static_misfit", sentence, advice)
    is_wide = figures["beam_at_rim"] > limits.WIDE_BEAM and not access.is_near_field(job.loaded)
    if is_wide and unexplained > limits.EXPLAINED:
        sentence = f"{figures['beam_at_rim']:.0%} of the beam lies at the rim of its window."
        yield doubt("wide_beam", sentence, "Bin the frames less, or record them further away.")
    if figures["poor_frames"] > POOR_FRAMES:
        sentence = f"{figures['poor_frames']:.0%} of the frames fit far worse than the others."
        advice = "Check that frames and positions are in step, and that the sample held still."
        yield doubt("poor_frames", sentence, advice)
    if figures["overlap"] < LEAST_OVERLAP:
        sentence = f"A pixel is lit by only {figures['overlap']:.1f} frames."
        yield doubt("overlap", sentence, "Scan with a smaller step or a wider beam.")


def _about_misfit(job: Job, figures: dict[str, float]) -> str:
    if figures["unexplained"] > limits.LOST:
        return (
            "No start led to an image. Check the positions and their unit, the pixel size, and "
            "near or far field. Then give a probe from a scan that has worked."
        )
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
        sentence = f"At {FWHM * evidence.BLURS[1]:.0f} pixels, the halves differ by {coarse:.0%}."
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


def weigh(job: Job, model: MAGPIE, outcome: Outcome) -> list[Finding]:
    """The image's likely error, the evidence for it, and any objections."""
    scan, totals = job.scan, job.statistics.totals
    rest = evidence.residual_figures(fitted.state_of(model), scan, outcome.misfits, totals)
    halves = evidence.image_figures(model, scan, totals, outcome)
    figures = rest | halves | {"bowl": job.record.beam_bowl}
    parts = _parts(job, figures)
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
    if error > DOUBTFUL or parts["unresolved"] > RIGHT:
        code = max(parts, key=parts.__getitem__)
        largest = doubt(code, *_objection(job, code, figures), fails=error > FAILED)
        # A mark of its own says more of the cause than the size of the misfit does.
        causes = [*causes, largest] if code in ("unexplained", "unresolved") else [largest, *causes]
    return [*findings, *causes]
