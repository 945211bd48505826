"""Dealing a block's frames to threads."""

import time
from collections.abc import Callable
from queue import SimpleQueue
from threading import Thread
from typing import Any

import numpy as np

from ..arrays import HostArray, Shape
from .engine import Group
from .schedule import waves

# Handing work to a thread takes about as long as updating this many pixels.
MIN_PIXELS_PER_LANE = 2**16
WAKEFUL = 0.004  # seconds


def _next(queue: SimpleQueue[Any]) -> Any:
    """Poll before sleeping: a core that has gone idle is slow to wake, and is often passed over."""
    deadline = time.perf_counter() + WAKEFUL
    while queue.empty() and time.perf_counter() < deadline:
        time.sleep(0)
    return queue.get()


class Crew:
    """Threads for jobs of a few milliseconds. None starts until it is needed."""

    def __init__(self) -> None:
        self._helpers: list[tuple[Thread, SimpleQueue[Any]]] = []
        self._errors: SimpleQueue[Exception | None] = SimpleQueue()

    def _serve(self, number: int, jobs: SimpleQueue[Any]) -> None:
        while (job := _next(jobs)) is not None:
            try:
                job(number)
            except Exception as error:
                self._errors.put(error)
            else:
                self._errors.put(None)
            del job  # which holds a block of frames

    def run(self, job: Callable[[int], None], count: int) -> None:
        """Call `job` with each number below `count` at once, and 0 in this thread."""
        for number in range(len(self._helpers) + 1, count):
            jobs: SimpleQueue[Any] = SimpleQueue()
            self._helpers.append(
                (Thread(target=self._serve, args=(number, jobs), daemon=True), jobs)
            )
            self._helpers[-1][0].start()
        for _, jobs in self._helpers[: count - 1]:
            jobs.put(job)
        job(0)
        for error in filter(None, [_next(self._errors) for _ in range(count - 1)]):
            raise error

    def dismiss(self) -> None:
        while self._helpers:
            thread, jobs = self._helpers.pop()
            jobs.put(None)
            thread.join()


def _taper(frames: HostArray, n_threads: int) -> list[HostArray]:
    """Ever smaller pieces, so that threads finish together even on cores of unequal speed."""
    pieces = []
    while len(frames):
        size = -(-len(frames) // (n_threads + 1))
        pieces.append(frames[:size])
        frames = frames[size:]
    return pieces


def exact_groups(
    corners: HostArray, order: HostArray, window: Shape, n_threads: int, *, writes: bool
) -> list[Group]:
    """Groups of independent pieces that give the sequential result, to the bit."""
    groups: list[Group] = []
    for wave in waves(corners, order, window) if writes else [order]:
        worth = len(wave) * window[0] * window[1] // MIN_PIXELS_PER_LANE
        lanes = _taper(wave, n_threads) if min(n_threads, worth, len(wave)) > 1 else [wave]
        if len(lanes) == 1 and groups and len(groups[-1]) == 1:
            groups[-1] = [np.concatenate([*groups[-1], wave])]
        else:
            groups.append(lanes)
    return groups
