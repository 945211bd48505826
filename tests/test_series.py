"""A series in Python, and the processes that share one."""

import gc
import os
import signal
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from magpie_est import (
    MAGPIE,
    ImageWarning,
    Report,
    SeriesEntry,
    load_result,
    reconstruct,
    reconstruct_series,
)
from magpie_est.cli import main
from magpie_est.io.checkpoint import Interrupted
from magpie_est.series import workers
from tests.helpers import assert_same_bits, small_scan

SCAN, _ = small_scan((32, 32), (9, 11), jitter=2, noise=1)
QUICK = {"skip": "all", "effort": "quick"}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for k in range(4):
        np.savez(f"{k}.npz", data=(k + 1) * SCAN.frames, positions=SCAN.positions, probe=SCAN.probe)
    return [f"{k}.npz" for k in range(4)]


def count_models():
    gc.collect()
    return sum(type(x) is MAGPIE for x in gc.get_objects())


def test_a_failure_costs_only_itself_and_a_resume_fits_only_that():
    sources, before = ["0.npz", "late.npz", SCAN], count_models()
    with pytest.warns(ImageWarning, match=r"1 of 3 .* late\.npz"):
        entries = reconstruct_series(sources, "out", n_workers=1, **QUICK)
    assert [x.verdict for x in entries] == ["trustworthy", "error", "trustworthy"]
    assert entries[2].result == Path("out/scan_0002_magpie.h5") and count_models() == before
    first = load_result(entries[0].result)
    assert_same_bits(first, reconstruct("0.npz", **QUICK))

    Path("1.npz").rename("late.npz")
    entries = reconstruct_series(sources, "out", n_workers=1, resume=True, **QUICK)
    assert all(x.verdict == "trustworthy" for x in entries)
    assert load_result(entries[0].result).history_["time"] == first.history_["time"]
    with pytest.warns(ImageWarning, match="resume=True or overwrite=True"):
        reconstruct_series(sources, "out", n_workers=1, **QUICK)


@pytest.mark.parametrize(
    ("sources", "options", "cause"),
    [
        ("0.npz", {}, "a list"),
        ([], {}, "empty"),
        (["0.npz"], {"efort": "quick"}, "effort"),
        (["0.npz"], {"n_workers": 0}, "n_workers"),
        (["0.npz"], {"callback": print}, "callback"),
    ],
)
def test_a_wrong_call_is_refused_before_any_work(sources, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        reconstruct_series(sources, "out", **options)
    assert not list(Path().glob("out/*"))


@pytest.mark.parametrize(
    ("n_workers", "wanted"),
    [(1, [None, None, 1, 2, 2, 4]), (2, [None, None, 1, 1, 2, 2]), (3, [None, None, 1, 1, 1, 2])],
)
def test_the_calibration_does_not_depend_on_which_worker_is_faster(n_workers, wanted):
    verdicts = "doubtful", "trustworthy", "trustworthy", "failed", "trustworthy", "trustworthy"
    for pick in (min, max):
        entries = [SeriesEntry("", k, Report(verdict)) for k, verdict in enumerate(verdicts)]
        queue, running, given = workers._Queue(entries, n_workers, hand_on=True), set(), []
        while len(given) < len(entries):
            if len(running) < n_workers and queue._is_ready():
                index, calibration = queue.take()
                running.add(index)
                given.append(calibration)
            else:
                queue.finish(index := pick(running))
                running.remove(index)
        assert given == wanted


def wait_for(name):
    for _ in range(2400):
        if Path(name).exists():
            return
        time.sleep(0.05)
    raise TimeoutError(name)


def dying(entry, _, *, parent):
    """The parent waits while the other worker dies on one scan and goes on to the next."""
    if os.getpid() == parent:
        wait_for("went on")
    elif entry.name == "1":
        os._exit(1)
    Path("went on").touch()
    entry.report = Report("trustworthy")


def waiting(entry, _, *, parent):
    """The parent is interrupted while the other worker is at work."""

    def save(number, _):
        Path("saved").touch()
        raise Interrupted("", number)

    if os.getpid() == parent:
        wait_for("at work")
        signal.raise_signal(signal.SIGTERM)
    signal.signal(signal.SIGTERM, save)
    Path("at work").touch()
    wait_for("never")


def run_three(task, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1])
    entries = [SeriesEntry(str(k), Path()) for k in range(3)]
    tasks = [partial(task, parent=os.getpid())] * 3
    return entries, partial(workers.run_all, entries, tasks, n_workers=2, hand_on=False)


@pytest.mark.slow
def test_a_worker_that_dies_costs_one_scan(monkeypatch):
    entries, run = run_three(dying, monkeypatch)
    run()
    assert [x.verdict for x in entries] == ["trustworthy", "error", "trustworthy"]
    assert "memory" in entries[1].problem


def test_an_interruption_reaches_every_worker(monkeypatch):
    entries, run = run_three(waiting, monkeypatch)
    with pytest.raises(Interrupted):
        run()
    assert Path("saved").exists() and {x.verdict for x in entries} == {"not run"}


@pytest.mark.slow
def test_two_workers_give_the_bits_of_one(files, capsys):
    command = ["reconstruct", *files, "--skip=all", "--effort=quick", "--n-workers=2", "--n-jobs=1"]
    assert main(command) == 0 and "3.npz: trustworthy" in capsys.readouterr().out
    for entry in reconstruct_series(files, "out", n_workers=2, n_jobs=1, **QUICK):
        alone = reconstruct(entry.name, n_jobs=1, **QUICK)
        assert_same_bits(load_result(entry.result), alone)
        assert_same_bits(load_result(entry.result.name), alone)
