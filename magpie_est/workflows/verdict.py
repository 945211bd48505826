"""From the evidence to a plain word on whether the image can be trusted."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

from ..arrays import HostArray
from ..report import DOUBTFUL, FAILED, TRUSTWORTHY, Report
from ..scan import Scan, access
from ..state import State
from . import evidence
from .survey import NOISY, patch_frames

# Each pair is where doubt begins, and where failure does.
UNEXPLAINED = 0.3, 0.5  # of the signal. Sound measured scans leave up to a quarter.
HALF_SCAN_ERROR = 0.1, 0.35  # fine detail, then coarse. Noise gives an image twice this error.
SYSTEMATIC = 0.05  # A wrong model gives five times it, since most of its harm is in both halves.
NEAR_FIELD_ERROR = 0.25  # there the halves show the whole of the error
WORST = 9.0
FRAMES_PER_OVERLAP = 5
POOR_FRAMES = 0.1
LEAST_OVERLAP = 1.5
WORTH_A_LOOK = 0.012  # unexplained
WORTH_MODES = 0.08  # or a third of that, if the misfit is well above shot noise
RICHER = 0.55  # of what is unexplained, left by a model with more physics
WITH_MODES = 0.8  # New modes grow slowly, and to fit them in vain costs only time.
STATIC = 0.3

GEOMETRY = (
    "Check the positions and their unit, the pixel size, and near or far field. "
    "Then try refine_positions or n_probe_modes."
)
SHAKE = "Check the detector's linearity, and look for vibration. Then try more probe modes."
MORE_PHYSICS = {
    "n_slices": ("two slices", "The sample seems thick: set n_slices and slice_spacing."),
    "n_probe_variations": ("a varying probe", "The beam seems to vary: set n_probe_variations=2."),
    "n_probe_modes": ("probe modes", "The beam seems incoherent or shaky: set n_probe_modes=3."),
}


class Objection(NamedTuple):
    verdict: str
    advice: str
    evidence: str = ""  # beyond what every report says


def _objections(
    figures: dict[str, float], trouble: str | None, near_field: bool
) -> list[Objection]:
    found, unexplained = [], figures["unexplained"]
    is_noisy = figures["shot_noise"] > NOISY * figures["mean_frame_misfit"]
    for name, (model, advice) in MORE_PHYSICS.items():
        if (left := figures.get(f"left_with_{name}", 1)) < RICHER:
            sentence = f"A trial with {model} explains {1 - left:.0%} of the rest."
            found.append(Objection(DOUBTFUL, advice, sentence))
    # Where half as much is unexplained, it must not also reach into the image.
    shows = figures["half_scan_error"] > SYSTEMATIC and not near_field
    doubt = UNEXPLAINED[0] / (2 if shows else 1)
    if unexplained > doubt and not is_noisy:
        found.append(Objection(FAILED if unexplained > UNEXPLAINED[1] else DOUBTFUL, GEOMETRY))
    if figures["static_share"] > STATIC and unexplained > 3 * WORTH_A_LOOK:
        sentence = f"{figures['static_share']:.0%} of the misfit is the same in every frame."
        advice = "Check the detector's mask, dark frame and flat field, and refine the probe."
        found.append(Objection(DOUBTFUL, advice, sentence))
    if figures["poor_frames"] > POOR_FRAMES:
        sentence = f"{figures['poor_frames']:.0%} of the frames fit far worse than the others."
        advice = "Check that frames and positions are in step, and that the sample held still."
        found.append(Objection(DOUBTFUL, advice, sentence))
    if figures["overlap"] < LEAST_OVERLAP:
        sentence = f"A pixel is lit by only {figures['overlap']:.1f} frames."
        found.append(Objection(DOUBTFUL, "Scan with a smaller step or a wider beam.", sentence))
    if (coarse := figures["coarse_half_scan_error"]) > HALF_SCAN_ERROR[1]:
        found.append(Objection(FAILED, GEOMETRY, f"Even blurred, they differ by {coarse:.0%}."))
    elif figures["half_scan_error"] > (NEAR_FIELD_ERROR if near_field else HALF_SCAN_ERROR[0]):
        sentence = f"Blurred by {evidence.COARSE:g} pixels, they differ by {coarse:.0%}."
        advice = "Trust the larger features only. Finer ones need more dose or more overlap."
        found.append(Objection(DOUBTFUL, advice, sentence))
    if trouble:
        advice = "Compare with a longer fit: raise max_iter, and leave alpha and tol automatic."
        found.append(Objection(DOUBTFUL, advice, trouble))
    return found


def _trial_figures(
    state: State, scan: Scan, known: dict[str, float], n_threads: int
) -> dict[str, float]:
    """What takes further fits, on the middle of the scan."""
    # A patch must be wide enough that its middle has all of its frames.
    frames = access.middle_frames(scan, min(int(FRAMES_PER_OVERLAP * known["overlap"]), 600))
    patch, part = evidence.part_of(state, scan, max(patch_frames(scan), frames, key=len))
    with ThreadPoolExecutor(n_threads) as pool:
        differences = evidence.half_scan_differences(part, patch, pool)
        fine, coarse = (
            difference / contrast if difference < WORST * contrast else WORST
            for difference, contrast in zip(differences, evidence.contrasts(state), strict=True)
        )
        figures = {"half_scan_error": fine, "coarse_half_scan_error": coarse}
        unexplained, noise = known["unexplained"], known["shot_noise"]
        if unexplained > WORTH_A_LOOK and known["misfit"] > 1.3 * noise:
            stands_out = known["misfit"] > 1.6 * noise and not access.is_near_field(scan)
            try_modes = unexplained > WORTH_MODES / (3 if stands_out else 1)
            try_modes |= fine > HALF_SCAN_ERROR[0]
            left = evidence.richer_models(part, patch, noise, pool, try_modes=try_modes)
            figures |= {f"left_with_{name}": share for name, share in left.items()}
    return figures


def wants_probe_modes(report: Report) -> bool:
    """Whether they explain much of the misfit, and more than any other richer model."""
    left = {name: report.figures.get(f"left_with_{name}", 1) for name in MORE_PHYSICS}
    return min(left.values()) == left["n_probe_modes"] < WITH_MODES


def with_earlier_doubts(report: Report, earlier: Report) -> Report:
    """Modes take up a part of any misfit, so they clear an image only by explaining most of it."""
    is_cleared = report.figures["unexplained"] < 0.4 * earlier.figures["unexplained"]
    if is_cleared or report.verdict != TRUSTWORTHY or earlier.verdict == TRUSTWORTHY:
        return report
    sentence = "Probe modes explain only a part of the misfit."
    return replace(report, verdict=DOUBTFUL, evidence=(*report.evidence, sentence), advice=(SHAKE,))


def judge(
    state: State,
    scan: Scan,
    misfits: HostArray,
    totals: HostArray,
    trouble: str | None,
    n_threads: int,
) -> Report:
    """`misfits` and `totals` are per frame, and `trouble` is what the fit said of itself."""
    figures = evidence.residual_figures(state, scan, misfits, totals)
    figures["overlap"] = evidence.overlap(state)
    figures |= _trial_figures(state, scan, figures, n_threads)
    objections = _objections(figures, trouble, access.is_near_field(scan))
    verdicts = {objection.verdict for objection in objections}
    always = (
        f"The model leaves {min(figures['unexplained'], 1):.0%} of the signal unexplained "
        f"(misfit {figures['misfit']:.3g}, shot noise {figures['shot_noise']:.3g}).",
        f"Images from two halves of the data differ by {figures['half_scan_error']:.0%} "
        "of the contrast.",
    )
    return Report(
        verdict=FAILED if FAILED in verdicts else DOUBTFUL if verdicts else TRUSTWORTHY,
        evidence=(*always, *(x.evidence for x in objections if x.evidence)),
        advice=tuple(dict.fromkeys(x.advice for x in objections)),
        figures=figures,
    )
