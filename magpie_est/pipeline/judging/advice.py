"""The objections to an image, each with its cause and with what to try."""

from collections.abc import Iterator

from ...report import Finding, doubt
from ...solvers.schedule import LEAST_OVERLAP
from .. import limits
from ..exposure import exposure_of
from ..job import Job
from .error import FWHM
from .evidence import COARSE_BLUR

MISSING = 0.45  # of the excess; a model that explains so much of it is missing from the fit
STATIC = 0.3  # of the misfit; if more is the same in every frame, the detector is suspect
POOR_FRAMES = 0.1  # of the frames
SMEARED = 0.15  # of the excess; a smear explains only what the image has not taken up
FEATURELESS = 0.95  # of the frames' differences; if more is noise, they show no sample
RICHER_MODELS = {
    "n_slices": ("two slices", "The sample seems thick: set n_slices and slice_spacing."),
    # Only checkpoints of format 3 have these two.
    "n_probe_variations": ("a varying probe", "The beam seems to vary: set n_probe_variations=2."),
    "n_probe_modes": ("probe modes", "The beam seems incoherent or shaky: set n_probe_modes=3."),
}


def marks(job: Job, figures: dict[str, float]) -> Iterator[Finding]:
    """The faults that have left a mark of their own, whatever the error is."""
    for name, gain in job.record.unfitted.items():
        if gain > MISSING:
            model, advice = RICHER_MODELS[name]
            sentence = f"A trial with {model} explains {min(gain, 1):.0%} of the rest."
            yield doubt(f"needs_{name}", sentence, advice)
    if figures["exponent"] != 1:
        power = 1 / figures["exponent"]
        sentence = f"The detector's reading goes with the light to the power of {1 / power:.2f}."
        advice = f"The detector is not linear. Raise the frames to the power of {power:.2f}."
        yield doubt("not_linear", sentence, advice)
    is_explained = figures["unexplained"] <= limits.EXPLAINED
    if figures["static_share"] > STATIC and not is_explained:
        sentence = f"{figures['static_share']:.0%} of the misfit is the same in every frame."
        advice = "Check the detector's mask, dark frame and flat field, and refine the probe."
        yield doubt("static_misfit", sentence, advice)
    if figures["beam_at_rim"] > limits.WIDE_BEAM and not (job.is_near_field or is_explained):
        sentence = f"{figures['beam_at_rim']:.0%} of the beam lies at the rim of its window."
        yield doubt("wide_beam", sentence, "Bin the frames less, or record them further away.")
    if figures["poor_frames"] > POOR_FRAMES:
        sentence = f"{figures['poor_frames']:.0%} of the frames fit far worse than the others."
        advice = "Check that frames and positions are in step, and that the sample held still."
        yield doubt("poor_frames", sentence, advice)
    if figures["smear_share"] > SMEARED:
        sentence = (
            f"Each frame is smeared along the scan's path, by at least {figures['travel']:.1f} "
            "pixels. The probe's modes cannot follow a path that turns, so the image is blurred."
        )
        yield doubt("smeared", sentence, "Shorten the exposure, or fly along straight lines.")
    if figures["overlap"] < LEAST_OVERLAP:
        sentence = f"A pixel is lit by only {figures['overlap']:.1f} frames."
        yield doubt("overlap", sentence, "Scan with a smaller step or a wider beam.")


def shows_no_sample(job: Job) -> bool:
    """Whether the frames are all alike, but for their noise."""
    return exposure_of(job.scan).noise_share > FEATURELESS


def no_sample() -> Finding:
    sentence = "The frames differ from one another by no more than their noise."
    advice = (
        "There seems to be no sample. Check that it is in the beam and that the stage moves. "
        "A very faint one needs more dose."
    )
    return doubt("no_sample", sentence, advice, fails=True)


def _about_misfit(job: Job, figures: dict[str, float]) -> str:
    if figures["unexplained"] > limits.LOST:
        return (
            "No start led to an image. Check the positions and their unit, the pixel size, and "
            "near or far field. Then give a probe from a scan that has worked."
        )
    if job.effort.patch is None:
        return 'A quick fit keeps its model simple. Try effort="standard".'
    return (
        "The frames hold something that the model lacks. Look for a detector that blurs or is not "
        "linear, for amplitudes stored as counts, for several wavelengths, and for a sample that "
        "changes."
    )


def objection(job: Job, code: str, figures: dict[str, float]) -> tuple[str, str]:
    """The sentence and the advice for a source of error."""
    return {
        "unexplained": ("", _about_misfit(job, figures)),
        "unresolved": (
            f"Under a blur of {FWHM * COARSE_BLUR:.0f} pixels, the noise is "
            f"{figures['coarse_half_scan_error']:.0%}.",
            "Trust the larger features only. Finer ones need more dose or more overlap.",
        ),
        "undetermined": (
            f"The frames leave the image open: {figures['disturbance_left']:.0%} of a disturbance "
            "remains when it is fitted again.",
            "Check that the frames belong to their positions, and that both axes of the stage have "
            "moved. Otherwise scan with a smaller step.",
        ),
        "ambiguous": (
            "The positions do not tell the sample from the probe: they lie on a spot, a line or a "
            "coarse raster.",
            "Scan an area, on an irregular path. Or give a known probe, with refine_probe=False.",
        ),
        "in_step": (
            "The probe has a ripple with the raster's own period, which is likely the sample's.",
            "Scan again on an irregular path. Or give a known probe, with refine_probe=False.",
        ),
        "distorted": (
            "The positions needed large, smooth corrections, so the image may still be bent.",
            'Trust the detail, but not distances across the image. effort="best" bends it less.',
        ),
        "absorbs": (
            "Both halves of the data show absorption that the constraint has taken away.",
            "Fit again with object_constraint=None, at more dose if you can.",
        ),
        "broad_features": (
            "The frames' centres of mass leave the broadest features of the phase unsure.",
            "Trust the detail only. Broad features need more dose or a steadier beam.",
        ),
        "may_descan": (
            f"The phase has a bowl of {figures['bowl']:.2g} radians rms. A beam that moves across "
            "the detector with the scan makes one, and so does a sample that is a lens.",
            "If the sample is flat, pass --descan, or descan=True. If it is a lens, trust it.",
        ),
    }[code]
