"""From a scan as it was recorded to one that can be fitted, step by step and on evidence."""

import math
import warnings
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ..arrays import HostArray, move, to_host
from ..engines import open_workload
from ..metrics import lit_area
from ..probes import from_mean_frame
from ..scan import DataWarning, Scan, access
from . import starting_probe
from .descan import find_descan
from .detector import find_detector_faults
from .diagnosis import diagnose, listed
from .frames import blank_and_absurd, unlike_frames
from .geometry import Candidate, Finding, Search, other_defocus
from .maps import IDENTITY, describe_map, is_near
from .refinements import flickers, needed_refinements
from .survey import Survey
from .treatment import Treatment

STEPS = ("detector", "frames", "probe", "geometry", "grid")
MIN_FRAMES = 16  # fewer give trial fits nothing to go by
ELECTRONS = 1.3e-11  # metres: a shorter wavelength is taken for an electron's


class Plan(NamedTuple):
    treatment: Treatment
    probe: HostArray | None  # to start from
    refinements: set[str]  # the estimator's switches that the scan calls for
    has_lost_positions: bool = False


def check_steps(skip: Any) -> set[str]:
    names = {skip} if isinstance(skip, str) else set(skip or ())
    if unknown := names - {*STEPS, "all"}:
        raise ValueError(f"skip has {sorted(unknown)}; choose from {', '.join(STEPS)} and all.")
    return set(STEPS) if "all" in names else names


def clean_detector(scan: Scan) -> Treatment:
    faults = find_detector_faults(scan)
    treatment = Treatment(pixels=np.flatnonzero(faults.bad).tolist())
    kinds = [
        f"{n} {kind}" for kind in ("hot", "dead", "stuck") if (n := getattr(faults, kind).sum())
    ]
    if kinds:
        treatment.sentences.append(f"Masked {' and '.join(kinds)} detector pixel(s).")
    if faults.saturation is not None and scan.saturation is None:
        treatment.saturation = faults.saturation
        treatment.sentences.append(f"Took counts of {faults.saturation:g} for saturated pixels.")
    return treatment


def set_aside(treatment: Treatment, scan: Scan, bad: HostArray, reason: str) -> None:
    if len(indices := np.flatnonzero(bad & ~scan.set_aside)):
        treatment.frames += indices.tolist()
        numbers = listed(scan.frame_numbers[indices])
        treatment.sentences.append(f"Set aside {len(indices)} frame(s) that {reason}: {numbers}.")


def _has_dense_features(trial: Any) -> bool:
    """Whether the phase's sharp features are mostly peaks, as matter makes them for electrons."""
    image, lit = to_host(trial.reconstruction_), lit_area(trial, 0.5)
    wide = min(trial.probe_.shape[-2:]) / 8
    phase = np.angle(
        ndimage.gaussian_filter(image, 1.5) * ndimage.gaussian_filter(image, wide).conj()
    )
    return bool(np.mean((phase[lit] - phase[lit].mean()) ** 3) > 0)


def _choose_twin(finding: Finding, survey: Survey, moves: bool) -> tuple[Finding, list[str]]:
    """Half a turn, with the other sign of defocus, fits as well. Only a prior can decide."""
    best, scan = finding.best, survey.scan
    is_turned = not is_near(best.linear / math.sqrt(abs(np.linalg.det(best.linear))), IDENTITY, 0.1)
    if access.is_near_field(scan) or not (is_turned and moves):
        if best.origin != "flipped":
            return finding, []
        return finding, ["Reversed the stored probe's defocus, trusting the positions' direction."]
    twin = Candidate(-best.linear, other_defocus(best.probe), best.origin)
    other = finding._replace(best=twin, defocus=finding.defocus and -finding.defocus)
    wavelength = scan.geometry and scan.geometry.wavelength
    if best.origin in ("given", "flipped"):
        prior, chosen = "the stored probe's sign of defocus", finding
        if best.origin == "flipped":
            chosen = other._replace(best=twin._replace(origin="given"))
    elif wavelength and wavelength < ELECTRONS:
        prior = "the sign of the phase, which dense features advance"
        trial = survey.widened().fit(best.linear, best.probe, alpha=3.0, max_iter=4)
        chosen = finding if trial is None or _has_dense_features(trial) else other
    else:
        prior, chosen = "the smaller turn; its twin has the opposite phase", finding
    return chosen, [f"Half a turn more would fit as well. The choice went by {prior}."]


def _describe_probe(finding: Finding, scan: Scan) -> list[str]:
    if finding.best.origin in ("given", "flipped"):
        return []
    found = ""
    if finding.defocus is not None:
        found = f", at a defocus that parallax gives as {finding.defocus:.3g} square pixels"
        if scan.geometry and scan.geometry.wavelength and scan.geometry.pixel_size:
            metres = (
                finding.defocus * math.prod(scan.geometry.pixel_size) / scan.geometry.wavelength
            )
            found = f", at the defocus of {metres:.3g} m that parallax shows"
    verb = "Guessed a probe" if scan.probe is None else "Replaced the stored probe by a guess"
    return [f"{verb} from the mean frame{found}."]


def _search(scan: Scan, settings: Mapping[str, Any], skip: Collection[str]) -> Plan:
    """The part of a plan that takes trial fits."""
    treatment, probe = Treatment(), None if scan.probe is None else to_host(scan.probe)
    survey, moves = Survey(scan, settings), "geometry" not in skip
    if probe is not None and survey.refines_probe and "probe" not in skip:
        steps = [starting_probe.separated] + [starting_probe.centred] * (
            not access.is_near_field(scan)
        )
        for step in steps:
            probe, sentences = step(probe)
            treatment.sentences += sentences
    if len(survey.patch) < MIN_FRAMES:
        return Plan(treatment, from_mean_frame(survey.patch) if probe is None else probe, set())
    start = None if probe is None else probe.astype(np.complex64)
    finding = Search(survey, start, moves=moves, keeps_probe="probe" in skip).run()
    refinements = needed_refinements(survey, finding)
    if finding.has_loose_positions and survey.may_refine_positions:
        refinements.add("refine_positions")
    finding, about_twin = _choose_twin(finding, survey, moves and survey.refines_probe)
    if not is_near(finding.best.linear, IDENTITY, 1e-9):
        treatment.linear = finding.best.linear.tolist()
        treatment.sentences.append(describe_map(finding.best.linear, survey.pitch))
    treatment.sentences += _describe_probe(finding, scan) + about_twin
    is_stored = finding.best.origin == "given"
    return Plan(
        treatment,
        probe if is_stored else finding.best.probe,
        refinements,
        finding.has_lost_positions,
    )


def make_plan(
    scan: Scan,
    settings: Mapping[str, Any],
    skip: Collection[str] = (),
    *,
    descan: bool = False,
    comm: Any = None,
) -> Plan:
    """Every process of `comm` must call this. `settings` are the user's, for the estimator."""
    once, treatment = open_workload(scan, comm).once, Treatment()
    if "detector" not in skip:
        treatment = once(lambda: clean_detector(scan))
    work = open_workload(treatment.applied(scan), comm)
    totals = work.statistics.totals
    if not totals.any():
        raise ValueError("frames has no counts in any valid pixel. Check frames and valid.")
    if "frames" not in skip:
        if len(bad := np.flatnonzero(np.any(blank_and_absurd(totals), axis=0))):
            for finding in diagnose(work.scan, comm=comm).findings:
                if "frame(s)" in finding:
                    warnings.warn(finding, DataWarning, stacklevel=5)
            treatment.dropped, totals = bad.tolist(), np.delete(totals, bad)
            numbers = listed(scan.frame_numbers[bad])
            treatment.sentences.append(f"Dropped {len(bad)} blank or absurd frame(s): {numbers}.")
            work = open_workload(treatment.applied(scan), comm)
        if len(work.scan) >= MIN_FRAMES:
            set_aside(treatment, work.scan, unlike_frames(work), "look like no other")
    if descan:
        treatment.descan = once(lambda: find_descan(treatment.applied(scan))).tolist()
        reach = np.abs((scan.positions - scan.positions.mean(axis=0)) @ treatment.descan).max()
        treatment.sentences.append(f"Moved the beam back by up to {reach:.2g} detector pixels.")
    cleaned = treatment.applied(scan)
    found, probe, refinements, lost = once(lambda: _search(cleaned, settings, skip))
    treatment.linear = found.linear
    treatment.sentences += found.sentences
    if len(scan) >= MIN_FRAMES and flickers(cleaned, totals):
        refinements.add("refine_gains")
    return Plan(treatment, probe, refinements, lost)


def prepared(scan: Scan, plan: Plan) -> Scan:
    probe = plan.probe
    for like in (scan.probe, scan.frames):
        if like is not None and hasattr(like, "__dlpack__"):
            probe = move(probe, like, None if like is scan.frames else like.dtype)
            break
    return plan.treatment.applied(scan).with_probe(probe)


def calibrate(
    scan: Scan, *, skip: Any = (), descan: bool = False, n_jobs: int | None = None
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
    return prepared(scan, make_plan(scan, {"n_jobs": n_jobs}, check_steps(skip), descan=descan))


def findings_without_a_fit(scan: Scan) -> list[str]:
    """A sentence for each fault that shows in the frames themselves."""
    treatment = clean_detector(scan)
    cleaned = treatment.applied(scan)
    findings = diagnose(cleaned).findings
    totals = access.statistics(cleaned).totals
    if len(scan) >= MIN_FRAMES and totals.any():
        cleaned = access.without_frames(
            cleaned, np.flatnonzero(np.any(blank_and_absurd(totals), 0))
        )
        set_aside(treatment, cleaned, unlike_frames(open_workload(cleaned)), "look like no other")
        cleaned = access.without_frames(cleaned, np.array(treatment.frames, int))
        if flickers(cleaned, totals):
            findings.append("The beam's strength varies from frame to frame.")
        if (
            turn := Search(survey := Survey(cleaned, {}), None, moves=True).evident_turn()
        ) is not None:
            treatment.sentences.append(describe_map(turn, survey.pitch))
    return findings + [f"A reconstruction would say: {s}" for s in treatment.sentences]
