"""Probe modes, which start from a source of finite size or from the travel of a fly scan."""

from dataclasses import replace

import numpy as np

from ...arrays import HostArray
from ...estimators.trials import Trial
from ...physics.probe_refinement import aperture, with_modes
from ...physics.source import fly_path, gaussian_source, mode_shares, source_modes
from ..draft import Draft

FIRST_COUNT = 3  # enough for a movement along both axes
GROWTH = 1.6  # of the number of modes, from one trial to the next
# Sizes of a source, as their rms times the beam's aperture: 0.1 leaves 70 % in the first mode.
SMALL_SOURCE, LARGE_SOURCE = 0.08, 0.2
COHERENT = 0.85  # of the power in the first mode; with more, the source's shape hardly matters
SPENT = 0.003  # of the power in the weakest mode; with less, a further one would have nothing to do


def _with_probe(trial: Trial, modes: HostArray) -> Trial:
    state = replace(trial.state, probe=modes.astype(np.complex64), previous_probe=None)
    return trial.varied(state, n_probe_modes=len(modes))


def _fly_travel(draft: Draft) -> HostArray | None:
    """The step from one frame to the next, if most frames make the same one, to or fro."""
    steps = np.diff(draft.best.state.given_positions, axis=0) @ [1, 1j]
    squared = np.median(np.real(steps**2)) + 1j * np.median(np.imag(steps**2))
    if abs(squared) < np.median(abs(steps) ** 2) / 2:
        return None
    travel = np.sqrt(squared)
    return np.array([travel.real, travel.imag])


def _shaped_sources(draft: Draft) -> list[HostArray]:
    """Offsets of the beam for a large source that is round, tall or wide, and for a fly scan."""
    unit = 1 / aperture(draft.best.state.probe)
    small, large = SMALL_SOURCE * unit, LARGE_SOURCE * unit
    sources = [gaussian_source(*x) for x in ((large, large), (large, small), (small, large))]
    travel = _fly_travel(draft)
    return sources if travel is None else [*sources, fly_path(travel)]


def _first_modes(draft: Draft) -> tuple[Draft, bool]:
    """The draft after a race of a small source against a coherent beam, and whether it won."""
    probe = draft.best.state.probe
    rms = SMALL_SOURCE / aperture(probe)
    modes = source_modes(probe, gaussian_source(rms, rms), FIRST_COUNT)
    race = draft.challenged(_with_probe(draft.best, modes))
    return draft.with_best(race.winner), race.wins


def _larger_probes(draft: Draft, *, may_reshape: bool) -> list[HostArray]:
    probe = draft.best.state.probe
    count = round(GROWTH * len(probe))
    probes = [with_modes(probe, count)]
    if may_reshape and mode_shares(probe)[0] < COHERENT:
        probes += [source_modes(probe[:1], source, count) for source in _shaped_sources(draft)]
    return probes


def add(draft: Draft) -> Draft:
    """Add modes for as long as they predict the held-out pixels better."""
    job, is_growing = draft.job, True
    if not (job.may_change_probe and job.may_choose("n_probe_modes") and draft.can_improve):
        return draft
    was_coherent = len(draft.best.state.probe) == 1
    if was_coherent:
        draft, is_growing = _first_modes(draft)
    while is_growing and draft.can_improve and mode_shares(draft.best.state.probe)[-1] > SPENT:
        probes = _larger_probes(draft, may_reshape=was_coherent)
        race = draft.challenged(*(_with_probe(draft.best, modes) for modes in probes))
        draft, is_growing, was_coherent = draft.with_best(race.winner), race.wins, False
    return draft
