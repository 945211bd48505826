"""A draft: the best trial fit so far, with the patch that it was fitted to."""

from dataclasses import dataclass, replace

from ..arrays import HostArray
from ..estimators import MAGPIE
from ..estimators.trials import SMALL_PATCH, Candidate, Comparison, Margin, PatchSize, Trial, Trials
from ..report import Finding
from ..scan.maps import affine_part, pitch_of, rotation
from .job import Job
from .mapping import snapped


def trials_for(
    job: Job,
    size: PatchSize = SMALL_PATCH,
    *,
    like: Trials | None = None,
) -> Trials:
    """Trials on the middle of the job's scan.

    Of joined scans they see only the largest, since the others' offsets may not be known yet.
    """
    return Trials(job.largest_part, MAGPIE(**job.parameters), size, like=like)


@dataclass(frozen=True, eq=False)
class Draft:
    """What the steps of `starting` and `modelling` hand on to each other.

    The job's record does not yet hold what the best trial has chosen.
    """

    job: Job
    trials: Trials
    best: Trial

    def with_best(self, trial: Trial, *findings: Finding) -> "Draft":
        return replace(self, job=self.job.noting(*findings), best=trial)

    @property
    def unexplained(self) -> float:
        """The share of the signal that the best trial leaves unexplained."""
        return self.trials.unexplained(self.best)

    @property
    def probe(self) -> HostArray:
        """The best trial's refined probe, for whole frames."""
        return self.trials.probe_of(self.best)

    @property
    def refined(self) -> Candidate:
        """The best candidate with its refined probe, from which a new trial can begin."""
        return replace(self.best.candidate, probe=self.probe)

    @property
    def n_slices(self) -> int:
        return len(self.best.state.object)

    def with_fitted_map(self, *, only_turn: bool) -> "Draft":
        """The draft, with the linear map that its positions have followed made its candidate's."""
        trials, state, candidate = self.trials, self.best.state, self.best.candidate
        given, fitted = (x * trials.coarsening for x in (state.given_positions, state.positions))
        change = affine_part(given, fitted)
        if only_turn:
            change = rotation((change[1, 0] - change[0, 1]) / 2)
        linear = candidate.linear @ change
        if self.job.skips("geometry") or (only_turn and not self._is_turned(linear)):
            return self
        mapped = trials.placed(linear)
        mapped += (state.positions - mapped).mean(axis=0)
        candidate, state = replace(candidate, linear=linear), replace(state, given_positions=mapped)
        return self.with_best(replace(self.best, candidate=candidate, state=state))

    def _is_turned(self, linear: HostArray) -> bool:
        """Whether the positions would then be clearly off the detector's axes."""
        total = self.job.record.linear @ linear
        return snapped(total, pitch_of(self.job.loaded)) is total

    @property
    def can_improve(self) -> bool:
        """Whether enough is unexplained for a richer model to gain the effort's margin."""
        margin = self.job.effort.margin
        return not self.best.has_diverged and self.unexplained > margin.of_signal

    def challenged(self, *challengers: Trial, margin: Margin | None = None) -> Comparison:
        """Race the best trial against these copies of it, for a lap. Several first run a heat."""
        effort = self.job.effort
        laps = [effort.lap] if len(challengers) == 1 else [effort.lap // 2, effort.lap]
        return self.trials.race(self.best, challengers, laps, margin or effort.margin)
