"""Measured amplitudes, held whole where they fit and otherwise streamed in blocks."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from array_api_compat import device, is_writeable_array

from ..arrays import Array, HostArray, is_foreign, move, namespace, real_dtype
from ..physics.projection import to_amplitude
from ..scan import Scan, access
from .devices import affordable, memory_for_batches, staging, uploaded

BLOCKS_IN_FLIGHT = 3  # one in use, one being read, one not yet freed
RUNS_PER_BLOCK = 32  # a block mixes this many stretches of the file, to keep the sweep random


class Block(NamedTuple):
    frames: HostArray  # indices into the scan
    amplitudes: Array  # as `physics.projection` describes them


class FrameStream:
    """The amplitudes of a scan, at the precision and on the device of `like`.

    Frames are laid out as the model's, or flat with the model's `pixels` in the order given.
    """

    def __init__(
        self, scan: Scan, like: Array, memory_budget: int, pixels: HostArray | None = None
    ) -> None:
        self._scan, self._like, self._pixels = scan, like, None
        if pixels is not None:
            stored = np.arange(len(pixels)).reshape(scan.frame_shape)
            self._pixels = access.to_model_layout(scan, stored).ravel()[pixels]
        self._double = real_dtype(like) == namespace(like).float64
        frame_bytes = scan.shape[1] * scan.shape[2] * (8 if self._double else 4)
        in_place = not access.is_lazy(scan) and is_foreign(scan.frames) == is_foreign(like)
        if not access.is_lazy(scan) and len(scan) * frame_bytes <= memory_for_batches(like):
            memory_budget = len(scan) * frame_bytes  # the host holds them all, and so can the GPU
        memory_budget = affordable(min(memory_budget, len(scan) * frame_bytes), like)
        self._block_size = max(1, memory_budget // (BLOCKS_IN_FLIGHT * frame_bytes))
        self._resident = None
        if in_place or len(scan) * frame_bytes <= memory_budget:
            frames, kept = np.arange(len(scan)), access.kept(scan)
            layout = "amplitudes", self._double, pixels is None
            if layout not in kept:
                kept[layout] = self._load(frames, np.empty)
            self._resident = Block(frames, uploaded(kept[layout], like))

    def blocks(self, rng: np.random.Generator) -> Iterator[Block]:
        """Every frame once. The next block is read while the caller works on this one."""
        if self._resident is not None:
            yield self._resident
            return
        plan, pinned = self._plan(rng), partial(staging, like=self._like)
        with ThreadPoolExecutor(1) as reader:
            pending = reader.submit(self._load, plan[0], pinned)
            for index, frames in enumerate(plan, start=1):
                amplitudes = pending.result()
                if index < len(plan):
                    pending = reader.submit(self._load, plan[index], pinned)
                yield Block(frames, move(amplitudes, self._like))

    def _plan(self, rng: np.random.Generator) -> list[HostArray]:
        """Blocks made of randomly chosen runs of whole chunks."""
        stored, chunk = np.arange(len(self._scan)), 1
        if access.is_lazy(self._scan):
            frames = self._scan.frames
            stored, chunk = frames.stored_indices(stored), frames.frames_per_chunk
        run = min(max(1, self._block_size // (RUNS_PER_BLOCK * chunk)) * chunk, self._block_size)
        _, runs = np.unique(stored // run, return_inverse=True)
        order = np.lexsort((stored, rng.permutation(runs.max() + 1)[runs]))
        size = self._block_size // run * run
        return [order[start : start + size] for start in range(0, len(order), size)]

    def _arranged(self, piece: Array) -> Array:
        if self._pixels is not None:
            return np.take(piece.reshape(len(piece), -1), self._pixels, axis=1, mode="clip")
        if access.is_centered(self._scan):
            return namespace(piece).fft.ifftshift(piece, axes=(1, 2))
        return piece

    def _load(self, frames: HostArray, allocate: Callable[..., HostArray]) -> Array:
        scan, start = self._scan, 0
        pieces = (
            self._arranged(to_amplitude(counts, valid, scan.saturation))
            for counts, valid in access.read(scan, frames, double=self._double)
        )
        first = next(pieces)
        xp = namespace(first)
        if not is_writeable_array(first):
            return xp.concat([first, *pieces])
        shape = (len(frames), *first.shape[1:])
        if is_foreign(first):
            amplitudes = xp.empty(shape, dtype=first.dtype, device=device(first))
        else:
            amplitudes = allocate(shape, first.dtype)
        for piece in chain([first], pieces):
            amplitudes[start : start + piece.shape[0], ...] = piece
            start += piece.shape[0]
        return amplitudes
