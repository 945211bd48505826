"""Running the scans of a series side by side, in this process and in further ones.

This process is itself a worker, so no time is lost while the others start. Each further process
has a thread here that feeds it, and a pool of its own, so that its death costs one scan only.
"""

import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from numbers import Integral
from pathlib import Path
from typing import Any

import joblib
from threadpoolctl import threadpool_limits

from ..io.checkpoint import Interrupted
from ..io.files import physical_memory
from ..pipeline.options import MAX_THREADS
from ..report import TRUSTWORTHY
from .entries import SeriesEntry, is_path

# Fills in an entry. It is also given the result to take a calibration from, if there is one.
Task = Callable[[SeriesEntry, Path | None], None]

BASE_MEMORY = 2**30  # bytes that a worker needs whatever its scan
MEMORY_PER_BYTE = 8  # of a scan's file, which may be compressed
IDLE_SECONDS = 60  # after which a process ends, so that none outlives a series that was killed
POLL_SECONDS = 0.2  # on Windows, no signal interrupts a wait
LIBRARY_THREADS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"
DIED = "Its process died, perhaps for lack of memory. Resume the series with fewer workers."


def _size_of(source: Any) -> int:
    """The bytes of a scan's file, of its folder, or of its frames."""
    if not is_path(source):
        return int(getattr(getattr(source, "frames", source), "nbytes", 0))
    path = Path(source)
    try:
        return sum(file.stat().st_size for file in (path.iterdir() if path.is_dir() else [path]))
    except OSError:  # which is reported when its turn comes
        return 0


def count_workers(n_workers: int, sources: Sequence[Any]) -> int:
    """`n_workers` as a number. -1 is one for each core, as far as the memory is likely to reach."""
    if not isinstance(n_workers, Integral) or (n_workers < 1 and n_workers != -1):
        raise ValueError(f"n_workers must be 1 or more, or -1 for all cores; got {n_workers!r}.")
    if n_workers == -1:
        each = BASE_MEMORY + MEMORY_PER_BYTE * max(map(_size_of, sources))
        n_workers = max(min(joblib.cpu_count(), physical_memory() // each), 1)
    return min(int(n_workers), len(sources))


def threads_for_each(n_workers: int) -> int:
    return min(max(joblib.cpu_count() // n_workers, 1), MAX_THREADS)


class _Queue:
    """Hands out the scans in their order, each with its calibration."""

    def __init__(self, entries: Sequence[SeriesEntry], n_workers: int, hand_on: bool) -> None:
        self._entries, self._n_workers, self._hand_on = entries, n_workers, hand_on
        self._changed = threading.Condition()
        self._next = 0
        self._running: set[int] = set()
        self._trusted: list[int] = []
        self.is_closed = False

    def _is_ready(self) -> bool:
        """Whether the scans that the next one may take its calibration from are all finished."""
        if not self._hand_on or not self._running:
            return True
        return bool(self._trusted) and min(self._running) > self._next - self._n_workers

    def _calibration(self) -> Path | None:
        """It depends on the number of workers, and never on which of them was faster."""
        if not (self._hand_on and self._trusted):
            return None
        earlier = [index for index in self._trusted if index <= self._next - self._n_workers]
        return self._entries[max(earlier, default=min(self._trusted))].result

    def take(self) -> tuple[int, Path | None] | None:
        """The next scan's index and its calibration, or None at the end."""
        with self._changed:
            while not self.is_closed and self._next < len(self._entries):
                if self._is_ready():
                    turn = self._next, self._calibration()
                    self._running.add(self._next)
                    self._next += 1
                    return turn
                self._changed.wait(POLL_SECONDS)
        return None

    def finish(self, index: int) -> None:
        with self._changed:
            self._running.remove(index)
            if self._entries[index].verdict == TRUSTWORTHY:
                self._trusted.append(index)
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self.is_closed = True
            self._changed.notify_all()


def _ignore_ctrl_c() -> None:
    """An idle process leaves it to its parent. A fit has a handler of its own."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _perform(task: Task, entry: SeriesEntry, calibration: Path | None) -> tuple[SeriesEntry, int]:
    """In another process: the filled entry, and the signal that interrupted it, or 0."""
    try:
        task(entry, calibration)
    except Interrupted as interrupt:
        return entry, interrupt.number
    return entry, 0


class _Worker(threading.Thread):
    """Feeds one further process."""

    def __init__(
        self,
        queue: _Queue,
        entries: Sequence[SeriesEntry],
        tasks: Sequence[Task],
        n_threads: int,
        finish: Callable[[int], None],
    ) -> None:
        super().__init__(daemon=True)
        self._queue, self._entries, self._tasks, self._finish = queue, entries, tasks, finish
        self._variables = dict.fromkeys(LIBRARY_THREADS, str(n_threads))
        self._pool = self._new_pool()
        self._busy_process: int | None = None
        self.signal = 0  # that has interrupted its process
        self.has_ended = threading.Event()

    def _new_pool(self) -> Any:
        from loky import ProcessPoolExecutor  # unlike Python's own, it does not run a script again

        return ProcessPoolExecutor(
            1, timeout=IDLE_SECONDS, initializer=_ignore_ctrl_c, env=self._variables
        )

    def _run_scan(self, index: int, calibration: Path | None) -> None:
        entry = self._entries[index]
        try:
            self._busy_process = self._pool.submit(os.getpid).result()
            if not self._queue.is_closed:
                future = self._pool.submit(_perform, self._tasks[index], entry, calibration)
                filled, self.signal = future.result()
                vars(entry).update(vars(filled))
        except BrokenExecutor:
            entry.problem = None if self._queue.is_closed else DIED
            self._pool.shutdown()
            self._pool = self._new_pool()
        except Exception as error:
            entry.problem = f"It could not be run in another process: {error} Use one worker."
        finally:
            self._busy_process = None

    def run(self) -> None:
        try:
            with suppress(BrokenExecutor):  # the process starts before it is given a scan
                self._pool.submit(os.getpid).result()
            while turn := self._queue.take():
                self._run_scan(*turn)
                if self.signal:
                    self._queue.close()
                self._finish(turn[0])
        except BaseException:
            self._queue.close()  # or the others would wait for its scan
            raise
        finally:
            self._pool.shutdown()
            self.has_ended.set()

    def interrupt(self) -> None:
        """Make its fit save a checkpoint and end."""
        if (process := self._busy_process) is not None:
            with suppress(OSError):
                os.kill(process, signal.SIGTERM)

    def wait(self) -> None:
        while not self.has_ended.wait(POLL_SECONDS):
            pass


@contextmanager
def _raising_on_sigterm() -> Iterator[None]:
    def interrupt(number: int, _: Any) -> None:
        raise Interrupted("", number)

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, interrupt))
        yield


def run_all(
    entries: Sequence[SeriesEntry],
    tasks: Sequence[Task],
    *,
    n_workers: int,
    hand_on: bool,
    announce: Callable[[SeriesEntry], None] | None = None,
) -> None:
    """Run each entry's task, and `announce` it afterwards. An interruption reaches every worker."""
    queue = _Queue(entries, n_workers, hand_on)

    def finish(index: int) -> None:
        queue.finish(index)
        if announce:
            announce(entries[index])

    n_threads = threads_for_each(n_workers)
    others = [_Worker(queue, entries, tasks, n_threads, finish) for _ in range(n_workers - 1)]
    for worker in others:
        worker.start()
    try:
        with _raising_on_sigterm(), threadpool_limits(n_threads) if others else nullcontext():
            while turn := queue.take():
                index, calibration = turn
                tasks[index](entries[index], calibration)
                finish(index)
            for worker in others:
                worker.wait()
    finally:
        queue.close()
        for worker in others:
            worker.interrupt()
        for worker in others:
            worker.wait()
    if number := max((worker.signal for worker in others), default=0):
        raise Interrupted("Continue with --resume.", number)
