"""The one way to run and compare trial fits."""

from dataclasses import replace

import numpy as np
import pytest

from magpie_est import MAGPIE
from magpie_est.estimators.trials import (
    ANY_GAIN,
    Candidate,
    Margin,
    PatchSize,
    Trial,
    Trials,
    lowest_point,
)
from magpie_est.scan.maps import MIRROR
from tests.faults import SIDE, Experiment, beam
from tests.helpers import rebuilt

CLEARLY = Margin(0.15, 0.002)
WHOLE_FRAMES = PatchSize(2**18, 130, 130, 1.0)


def first_trial(scan, *arguments, n_jobs=1):
    trials = Trials(scan, MAGPIE(refine_probe=True, n_jobs=n_jobs), *arguments)
    return trials, trials.run(trials.begin(Candidate(scan.probe, "stored")), 6)


@pytest.fixture(scope="module")
def sound():
    return first_trial(Experiment().scan())


@pytest.mark.parametrize("flicker", [0, 0.1])
def test_a_richer_model_wins_only_if_the_frames_need_it(flicker):
    e = Experiment()
    e.expose(e.intensities() * e.rng.normal(1, flicker, (130, 1, 1)))
    trials, start = first_trial(e.scan())
    plain, rich = trials.run_all([start, start.varied(refine_gains=True)], 6)
    assert trials.compare(plain, rich, CLEARLY).wins == bool(flicker)
    assert not trials.compare(rich, plain, CLEARLY).wins
    assert not trials.compare(plain, plain, ANY_GAIN).wins


def test_a_trial_is_not_fitted_to_the_pixels_that_score_it():
    scan = Experiment().scan()
    trials, before = first_trial(scan, WHOLE_FRAMES)
    is_held_out = ~trials.seen.valid
    assert trials.shape == (SIDE, SIDE) and is_held_out.mean() == pytest.approx(0.1, abs=0.01)
    other = Trials(
        rebuilt(scan, frames=scan.frames + 1000 * is_held_out),
        MAGPIE(refine_probe=True),
        like=trials,
    )
    candidate = replace(before.candidate, alpha=1.0)
    first = trials.begin(candidate)
    plain, spoilt = trials.run(first, 2), other.run(first, 2)
    np.testing.assert_array_equal(spoilt.state.object, plain.state.object)
    assert spoilt.loss > 5 * plain.loss


def test_a_run_leaves_the_trial_that_it_began_with_alone(sound):
    trials, trial = sound
    image = trial.state.object.copy()
    once, again = trials.run(trial, 2), trials.run(trial, 2)
    np.testing.assert_array_equal(trial.state.object, image)
    assert once.loss == again.loss and once.state.epoch == trial.state.epoch + 2


def test_threads_change_no_loss(sound):
    alone, trial = sound
    threaded, _ = first_trial(Experiment().scan(), n_jobs=2)
    field = [trial, trial.varied(refine_gains=True), trial.varied(n_probe_modes=2)]
    assert [x.loss for x in threaded.run_all(field, 2)] == [x.loss for x in alone.run_all(field, 2)]


def gaining(trial, gains, **changes):
    return replace(trial, losses=trial.losses - gains, **changes)


def test_a_gain_that_chance_could_give_does_not_win(sound):
    trials, holder = sound
    scatter = np.random.default_rng(0).normal(size=len(holder.losses))
    scatter = (scatter - scatter.mean()) / scatter.std()
    for score in (2, 4):
        challenger = gaining(holder, scatter + score / len(scatter) ** 0.5)
        comparison = trials.compare(holder, challenger, ANY_GAIN)
        assert comparison.score == pytest.approx(score, rel=1e-3) and comparison.wins == (score > 3)


def test_a_sure_gain_must_still_reach_each_part_of_the_margin(sound):
    trials, holder = sound
    shares = holder.losses / holder.loss
    challenger = gaining(holder, 0.2 * trials.excess(holder) * shares)
    of_signal = 0.2 * trials.unexplained(holder)

    def wins(*margin):
        return trials.compare(holder, challenger, Margin(*margin)).wins

    assert wins(0.19, 0.9 * of_signal)
    assert not wins(0.21, 0) and not wins(0, 1.1 * of_signal) and not wins(0, 0, True)


def test_a_challenger_whose_frames_do_not_overlap_never_wins(sound):
    trials, holder = sound
    apart = replace(holder.state, positions=20 * holder.state.positions)
    assert not trials.compare(holder, gaining(holder, holder.losses, state=apart), ANY_GAIN).wins


def test_a_trial_that_has_diverged_loses_and_runs_no_further(sound):
    trials, trial = sound
    broken = trials.run(trial.varied(replace(trial.state, object=np.nan * trial.state.object)), 1)
    assert broken.has_diverged and trials.unexplained(broken) == np.inf
    assert trials.run(broken, 3) is broken
    assert trials.compare(broken, trial, CLEARLY).wins
    assert not trials.compare(trial, broken, ANY_GAIN).wins


def test_the_right_start_wins_a_race_and_leaves_little_unexplained(sound):
    trials, holder = sound
    right = holder.candidate
    wrong = [replace(right, linear=MIRROR), replace(right, probe=beam(-40))]
    field = [trials.begin(candidate) for candidate in (*wrong, right)]
    winner = trials.race(None, field, [3, 3]).winner
    assert winner.candidate is right and trials.unexplained(winner) < 0.1
    race = trials.race(holder, field[:2], [3, 3], CLEARLY)
    assert not race.wins and trials.unexplained(race.challenger) > 0.3


def test_a_challenger_does_not_win_by_its_extra_epochs(sound):
    trials, trial = sound
    holder = trials.run(trials.begin(trial.candidate), 2)
    race = trials.race(holder, [Trial(holder.candidate, holder.state)], [6])
    assert not race.wins and race.holder.state.epoch == race.challenger.state.epoch == 8


@pytest.mark.parametrize(("least", "found"), [(2.3, 2.3), (-1.6, -1.6), (0.2, 0.2), (40, 5)])
def test_the_walk_downhill_ends_at_the_least_loss_or_at_its_limit(least, found):
    assert lowest_point(lambda step: (step - least) ** 2, 4) == pytest.approx(found)
