"""The search for the map of the positions, and the defocus, at which a scan can be fitted."""

import logging
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import HostArray
from ..probes import from_mean_frame, with_defocus
from ..scan import access
from . import direct
from .fine_tuning import FineTuning
from .maps import FLIPS, IDENTITY, is_near, opposite, rotation, snapped
from .survey import NOISY, Survey

SOUND = 0.35  # of the signal, unexplained: there is then nothing to search for
WORKS = 0.45  # unexplained in unseen frames, by a geometry that is roughly right
BETTER = 0.75  # a correction must leave at most this share of what was unexplained
CLEAR_PARALLAX, CLEAR_CURL = 8.0, 0.35
SCALE_STEP = 1.12
SPREADS = (0.0, 0.06, 0.13, 0.22)  # of the frame's size
log = logging.getLogger("magpie_est")


class Candidate(NamedTuple):
    linear: HostArray  # positions are multiplied by it
    probe: HostArray
    origin: str  # of the probe: "given", "flipped", "parallax" or "guessed"


class Finding(NamedTuple):
    best: Candidate
    trial: Any  # its fit to the survey's patch
    defocus: float | None  # in square pixels, where parallax gave it
    has_loose_positions: bool  # whether they are wrong one by one
    has_lost_positions: bool  # and by more than the sample's features are wide


def other_defocus(probe: HostArray) -> HostArray:
    """The probe with the same far field, as far on the other side of its focus."""
    return opposite(probe).conj()


class Search:
    """`probe` is the stored one, if any. Without `moves`, the positions stay as they are."""

    def __init__(
        self, survey: Survey, probe: HostArray | None, *, moves: bool, keeps_probe: bool = False
    ) -> None:
        self._survey, self._probe, self._moves = survey, probe, moves
        self._far_field = not access.is_near_field(survey.scan)
        self._is_noisy = survey.noise > NOISY * survey.featureless
        self._may_guess = survey.refines_probe and (probe is None or not keeps_probe)
        self._ranks: dict[bytes, float] = {}

    @cached_property
    def _parallax(self) -> direct.Parallax | None:
        if not self._far_field:
            return None
        found = direct.parallax(*self._survey.direct_data(wide=self._is_noisy))
        return found if found is not None and found.clarity > 0.6 * CLEAR_PARALLAX else None

    @cached_property
    def _curl(self) -> direct.Curl | None:
        if not self._far_field:
            return None
        found = direct.least_curl(*self._survey.direct_data(wide=self._is_noisy))
        return found if found.leftover < 2 * CLEAR_CURL else None

    def _rank(self, candidate: Candidate) -> float:
        key = candidate.linear.round(6).tobytes() + candidate.probe.tobytes()
        if key not in self._ranks:
            self._ranks[key] = self._survey.rank(candidate.linear, candidate.probe)
        return self._ranks[key]

    def _turns(self, turn: HostArray) -> list[HostArray]:
        """A turn and its opposite, the one that changes less first."""
        both = sorted((turn, -turn), key=lambda x: (-round(np.trace(x), 1), -x.sum()))
        both = [self._survey.in_pixels(snapped(x, 0.07)) for x in both]
        return both if self._moves else [x for x in both if is_near(x, IDENTITY, 1e-9)]

    def _by_parallax(self, linear: HostArray) -> Candidate:
        assert self._parallax is not None
        # With the positions scaled or turned by half, so is the defocus that parallax shows.
        factor = np.trace(np.linalg.solve(self._survey.in_pixels(self._parallax.turn), linear)) / 2
        guess = from_mean_frame(self._survey.patch)
        probe = with_defocus(guess, factor * self._parallax.defocus, self._survey.pitch)
        return Candidate(linear, probe, "parallax")

    def _stored(self, linear: HostArray) -> Iterator[Candidate]:
        if self._probe is not None:
            yield Candidate(linear, self._probe, "given")
            if self._far_field and self._may_guess:
                yield Candidate(linear, other_defocus(self._probe), "flipped")

    def _guesses(self, linear: HostArray, spreads: tuple[float, ...]) -> Iterator[Candidate]:
        patch = self._survey.patch
        signed = sorted({s * x for x in spreads for s in (1, -1)}) if self._far_field else [0.0]
        for spread in signed if self._may_guess else ():
            probe = from_mean_frame(patch, spread=spread * min(patch.frame_shape))
            yield Candidate(linear, probe, "guessed")

    def _likely(self) -> Iterator[Candidate]:
        """What the direct methods suggest, and the scan as it is."""
        yield from self._stored(IDENTITY)
        turns = [
            x
            for found in (self._parallax, self._curl)
            if found
            for x in self._turns(found.turn)[:1]
        ]
        for linear in turns:
            yield from self._stored(linear)
            if self._moves and not self._may_guess:
                yield from self._stored(-linear)
        if self._parallax is not None and self._may_guess:
            yield from map(self._by_parallax, self._turns(self._parallax.turn)[:1])

    def _rounds(self) -> Iterator[list[Candidate]]:
        """Ever wider circles of candidates."""
        yield list(self._likely())
        curled = self._turns(self._curl.turn)[:1] if self._curl else []
        yield [c for linear in (IDENTITY, *curled) for c in self._guesses(linear, SPREADS)]
        if not self._moves:
            return
        turns = [rotation(np.radians(a)) for a in (22.5, 45, 67.5)]
        # Half a turn is the other sign of defocus, which is tried too.
        flips = [FLIPS[i] for i in (0, 1, 4, 5)] if self._far_field and self._may_guess else FLIPS
        for maps in (flips, [t @ f for t in turns for f in flips]):
            linears = list(map(self._survey.in_pixels, maps))
            if self._probe is not None:
                yield [c for linear in linears for c in self._stored(linear)]
            else:
                yield [c for linear in linears for c in self._guesses(linear, SPREADS[2:3])]

    def _at_scale(self, candidate: Candidate, scale: float) -> Candidate:
        if candidate.origin == "parallax":
            return self._by_parallax(candidate.linear * scale)
        return candidate._replace(linear=candidate.linear * scale)

    def _scaled(self, best: Candidate) -> Candidate:
        """The candidate at the scale that predicts best, by steps downhill."""

        def at(power: int) -> Candidate:
            return self._at_scale(best, SCALE_STEP**power)

        power = min((0, -1, 1, -2, 2), key=lambda p: self._rank(at(p)))
        while 2 <= abs(power) < 7:
            further = power + int(np.sign(power))
            if self._rank(at(further)) >= self._rank(at(power)):
                break
            power = further
        return at(power) if self._rank(at(power)) < 0.95 * self._rank(best) else best

    def _searched(self) -> Candidate:
        tried: list[Candidate] = []
        for candidates in self._rounds():
            tried += candidates
            if not candidates:
                continue
            # What the file holds wins a near tie.
            best = min(
                tried,
                key=lambda c: self._rank(c) * {"given": 1, "flipped": 1.05}.get(c.origin, 1.3),
            )
            if self._moves:
                tried.append(best := self._scaled(best))
            if self._rank(best) < WORKS or self._is_confirmed(best):
                break
        return best

    def _is_confirmed(self, best: Candidate) -> bool:
        """Whether a direct method clearly agrees, so that a poor fit has another cause."""
        unit = best.linear / math.sqrt(abs(np.linalg.det(best.linear)))
        found = self._parallax
        is_clear = found is not None and found.clarity > CLEAR_PARALLAX
        return is_clear and any(is_near(unit, x, 0.1) for x in self._turns(found.turn))  # type: ignore[union-attr]

    def _without_trials(self) -> Candidate:
        """At a low dose, only a direct method that is clear can overrule the file."""
        found = self._parallax
        if found is not None and found.clarity > CLEAR_PARALLAX and self._turns(found.turn):
            linear = self._turns(found.turn)[0]
            if self._may_guess and (self._probe is None or not is_near(linear, IDENTITY, 1e-9)):
                return self._by_parallax(linear)
            return min(self._stored(linear), key=self._rank)
        linear = IDENTITY
        if self._curl is not None and self._curl.leftover < CLEAR_CURL:
            linear = next(iter(self._turns(self._curl.turn)), IDENTITY)
        return min(list(self._stored(linear)) or self._guesses(linear, SPREADS), key=self._rank)

    def _curl_disagrees(self) -> bool:
        curl = self._curl if self._moves else None
        return (
            curl is not None
            and curl.leftover < CLEAR_CURL
            and not is_near(self._turns(curl.turn)[0], IDENTITY, 0.15)
        )

    def evident_turn(self) -> HostArray | None:
        """A turn or a mirror that a direct method clearly shows, up to half a turn."""
        if (found := self._parallax) is not None and found.clarity > CLEAR_PARALLAX:
            turn = self._turns(found.turn)[0]
            return None if is_near(turn, IDENTITY, 1e-9) else turn
        return self._turns(self._curl.turn)[0] if self._curl and self._curl_disagrees() else None

    def run(self) -> Finding:
        survey = self._survey
        if self._is_noisy:
            best = self._without_trials()
            return self._finding(best, survey.fit(best.linear, best.probe))
        return self._by_trials()

    def _fitted(self, found: Candidate) -> tuple[Candidate, Any]:
        """Unseen frames favour a small scale, whose overlap is larger. Whole fits have the say."""
        survey, scale = self._survey, math.sqrt(abs(np.linalg.det(found.linear)))
        trial = survey.fit(found.linear, found.probe)
        if math.isclose(scale, 1, rel_tol=1e-6):
            return found, trial
        unscaled = self._at_scale(found, 1 / scale)
        other = survey.fit(unscaled.linear, unscaled.probe)
        return (
            (found, trial)
            if survey.score(trial) < BETTER * survey.score(other)
            else (unscaled, other)
        )

    def _by_trials(self) -> Finding:
        survey, stored = self._survey, next(self._stored(IDENTITY), None)
        if stored is None and not self._far_field:
            stored = next(self._guesses(IDENTITY, ()))
        best, trial = stored, stored and survey.fit(IDENTITY, stored.probe)
        if best is None or survey.score(trial) > SOUND or self._curl_disagrees():
            log.info("Searching for the geometry and the defocus")
            found = self._searched()
            if (
                best is None
                or found.origin != best.origin
                or not is_near(found.linear, IDENTITY, 1e-9)
            ):
                found, again = self._fitted(found)
                if best is None or survey.score(again) < BETTER * survey.score(trial):
                    best, trial = found, again
        if trial is None:
            return self._finding(best, trial)
        fine = FineTuning(survey, best.linear, best.probe, trial)
        fine.run(moves=self._moves)
        return self._finding(best._replace(linear=fine.linear), fine.trial, fine)

    def _finding(self, best: Candidate, trial: Any, fine: FineTuning | None = None) -> Finding:
        defocus = None
        if best.origin == "parallax" and (found := self._parallax) is not None:
            turn = self._survey.in_pixels(found.turn)
            defocus = found.defocus * float(np.trace(np.linalg.solve(turn, best.linear))) / 2
        return Finding(
            best,
            trial,
            defocus,
            bool(fine and fine.has_loose_positions),
            bool(fine and fine.has_lost_positions),
        )
