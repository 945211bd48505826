"""What was done to get an image, as a paragraph for a paper."""

from collections.abc import Iterator, Sequence

from .estimators import MAGPIE, MGOPT, RPIE, BlindMAGPIE, LBFGSRetriever, Retriever, SurrogateMM
from .estimators.fitted import refines_probe, state_of
from .report import CORRECTION, TRUSTWORTHY, UNFINISHED, Report
from .scan import Geometry
from .scan.geometry import length_in_words
from .state import State
from .version import __version__

__all__ = ["methods_paragraph"]

CITATION = (
    'B. Zhang, Q. Li and Z. W. Di, "MAGPIE: Multilevel-Adaptive-Guided solver for ptychographic '
    'phase retrieval", arXiv:2504.10118 (2025).'
)
BLIND_CITATION = (
    'Zhang, Deng, Jiang and Di, "Stochastic multigrid method for blind ptychographic phase '
    'retrieval", arXiv:2511.01793 (2025).'
)
SOLVERS = {
    BlindMAGPIE: "blind MAGPIE, which updates the object and the probe by geometric means [2]",
    RPIE: "the regularised ptychographic iterative engine (rPIE)",
    LBFGSRetriever: "the L-BFGS method",
    SurrogateMM: "majorisation-minimisation with a quadratic surrogate",
    MGOPT: "multilevel optimisation (MG/OPT)",
}
# By the codes of the findings. A correction that is in neither table keeps the report's sentence.
CORRECTIONS = {
    "amplitudes": "squared the stored amplitudes",
    "bad_pixels": "masked faulty detector pixels",
    "stray_hits": "masked stray hits",
    "seams": "restored the gaps between the detector's chips",
    "saturation": "took saturated pixels as lower bounds",
    "shared_counts": "undid the sharing of counts among pixels",
    "rim": "masked the rim of the frames",
    "guessed_probe": "estimated the initial probe from the frames",
    "handed_on": "started from an earlier scan's probe and calibration",
    "centred_probe": "centred the initial probe",
    "reversed_probe": "reversed the initial probe's defocus",
    "mapped_positions": "corrected the positions by a linear map",
    "located_frames": "searched for the positions of misplaced frames",
    "frame_lag": "corrected a lag between the frames and the positions",
    "slip": "corrected a slip of the sample",
    "descan": "removed the beam's movement across the detector",
    "joined": "aligned the scans with each other",
    "flux_jumps": "allowed for jumps of the flux",
    "raster_grid": "removed a pattern with the raster's period from the image",
}
# What other sentences say, or what only changes the way to the same image.
TOLD_ELSEWHERE = {
    *("dropped_frames", "unlike_frames", "unexplained_frames", "refine_positions", "refine_gains"),
    *("refine_background", "n_probe_modes", "n_probe_variations", "n_slices", "slope", "spectrum"),
    *("noise_model", "object_constraint", "point_spread", "oversampling", "crystal_tilt"),
    *("surface_tilt", "separated_modes", "source_size", "init", "whole_object", "alpha"),
}
CONSTRAINTS = {"phase": "held at 1", "absorbing": "held at 1 or below"}


def _listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _data(state: State, geometry: Geometry) -> Iterator[str]:
    height, width = (side // geometry.oversampling for side in state.probe.shape[1:])
    frames = _counted(
        len(state.positions), f"{'near' if geometry.near_field else 'far'}-field frame"
    )
    beam = (
        f" at a wavelength of {length_in_words(geometry.wavelength)}" if geometry.wavelength else ""
    )
    yield (
        f"The image was reconstructed by ptychography from {frames} of {height} x {width} "
        f"pixels{beam}, with magpie_est {__version__} [1]."
    )
    if geometry.pixel_size:
        sides = dict.fromkeys(map(length_in_words, geometry.pixel_size))
        yield f"Its pixel size is {' by '.join(sides)}."


def _corrections(report: Report) -> Iterator[str]:
    made = [finding for finding in report.findings if finding.kind == CORRECTION]
    phrases = [CORRECTIONS[x.code] for x in made if x.code in CORRECTIONS]
    if n_left_out := len(report.frames_left_out):
        phrases.append(f"left out {_counted(n_left_out, 'frame')}")
    if phrases:
        yield f"The program {_listed(phrases)}."
    told = {x.sentence for x in made if x.code in {*CORRECTIONS, *TOLD_ELSEWHERE, "twin"}}
    yield from (sentence for sentence in report.corrections if sentence not in told)
    if "twin" in report.codes:
        yield "The frames fit a conjugate twin image equally well, so a prior chose between them."


def _solver(model: Retriever) -> Iterator[str]:
    name = next((words for kind, words in SOLVERS.items() if isinstance(model, kind)), "")
    if isinstance(model, MAGPIE) and model.n_levels_:
        name = f"the multigrid method MAGPIE, with {_counted(model.n_levels_, 'coarse grid')}"
    is_poisson = getattr(model, "noise_model", None) == "poisson"
    loss = "Poisson's negative log-likelihood" if is_poisson else "the misfit of the amplitudes"
    yield f"The solver was {name or type(model).__name__}, and it minimised {loss}."
    ending = "converged after" if model.converged_ else "was stopped after"
    yield (
        f"The final fit {ending} {_counted(model.n_iter_, 'epoch')}, at a relative amplitude "
        f"misfit of {model.history_['misfit'][-1]:.2g}."
    )


def _unknowns(model: Retriever, state: State) -> Iterator[str]:
    n_modes = state.probe.shape[0]
    modes = f" ({n_modes} incoherent modes)" if n_modes > 1 else ""
    is_blind = refines_probe(model)
    unknowns = {
        f"the probe{modes}": is_blind,
        "the probe's variation from frame to frame": state.variations is not None,
        "the positions": getattr(model, "refine_positions", False),
        "each frame's flux": getattr(model, "refine_gains", False),
        "an incoherent background": getattr(model, "refine_background", False),
    }
    if refined := [name for name, is_refined in unknowns.items() if is_refined]:
        yield f"Along with the object, it refined {_listed(refined)}."
    if not is_blind:
        yield f"The probe{modes} was held fixed."


def _physics(model: Retriever, state: State, geometry: Geometry) -> Iterator[str]:
    thickness = length_in_words(sum(state.slice_spacing))
    parts = {
        f"{state.object.shape[0]} slices spanning {thickness}": state.slice_spacing,
        "a crystal tilt": geometry.crystal_tilt,
        "a tilted surface": geometry.surface_tilt,
        f"a cone beam's magnification of {geometry.magnification:.4g}": geometry.focus_distance,
        f"a spectrum of {len(geometry.spectrum or ())} wavelengths": geometry.spectrum,
        "the detector's point spread": geometry.point_spread,
        f"a window widened {geometry.oversampling} times": geometry.oversampling > 1,
    }
    if included := [name for name, is_included in parts.items() if is_included]:
        yield f"The model included {_listed(included)}."
    if constraint := CONSTRAINTS.get(getattr(model, "object_constraint", None) or ""):
        yield f"The object's magnitude was {constraint}."
    if (prior := getattr(model, "prior", None)) is not None:
        name = getattr(prior, "__name__", type(prior).__name__)
        yield f"A prior ({name}) was applied to the object between epochs."


def _quality(report: Report, geometry: Geometry) -> Iterator[str]:
    def as_length(pixels: float) -> str:
        pitch = geometry.pixel_size
        return length_in_words(pixels * max(pitch)) if pitch else f"{pixels:.1f} pixels"

    if report.frc_resolution is not None:
        test = "The Fourier ring correlation of images from two halves of the data"
        resolution = as_length(report.frc_resolution)
        if report.figures.get("frc_crosses"):
            yield f"{test} gives a half-period resolution of {resolution} (half-bit threshold)."
        elif report.frc_resolution <= 1:
            yield f"{test} stays above the half-bit threshold up to the sampling's limit."
        else:
            yield f"{test} stays below the half-bit threshold."
    if report.error is not None and report.resolution is not None:
        yield (
            f"The program estimates the image's error at {report.error:.0%} of its contrast, under "
            f"a blur of {as_length(report.resolution)}."
        )
    if report.verdict == UNFINISHED:
        yield "The reconstruction is unfinished."
    elif report.verdict != TRUSTWORTHY:
        yield f"Its verdict on the image is: {report.verdict}."


def methods_paragraph(model: Retriever) -> str:
    """A short account of how an image was made, with the citation, for a paper's methods.

    It tells of the data, the corrections, the solver, the model and the image's quality. What was
    done to the frames as they were loaded, such as a crop, is not stored, so add that yourself.

    Parameters
    ----------
    model : fitted estimator

    Returns
    -------
    str
        The paragraph, a blank line and the reference.
    """
    state = state_of(model)
    geometry = state.geometry or Geometry()
    report = getattr(model, "report_", None)
    sentences = [
        *_data(state, geometry),
        *(_corrections(report) if report else ()),
        *_solver(model),
        *_unknowns(model, state),
        *_physics(model, state, geometry),
        *(_quality(report, geometry) if report else ()),
    ]
    sequel = f"\n[2] {BLIND_CITATION}" if isinstance(model, BlindMAGPIE) else ""
    return f"{' '.join(sentences)}\n\n[1] {CITATION}{sequel}"
