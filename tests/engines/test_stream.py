import pickle
import tracemalloc

import h5py
import numpy as np
import pytest

from magpie_est import MAGPIE, DataWarning, LBFGSRetriever
from magpie_est.engines.stream import FrameStream
from tests.helpers import assert_close, assert_same_bits, rebuilt, small_scan

SHORT = {"alpha": 0.2, "max_iter": 3, "tol": 0, "random_state": 0}


@pytest.fixture(scope="module")
def scan():
    scan, _ = small_scan(grid=(8, 9), noise=1)
    return rebuilt(scan, frames=scan.frames.astype(np.uint16))


@pytest.fixture(params=["memmap", "h5py", "zarr", "dask"])
def store(request, tmp_path):
    def save(frames):
        chunks = (*(1,) * (frames.ndim - 3), 4, *frames.shape[-2:])
        if request.param == "memmap":
            np.save(tmp_path / "frames.npy", frames)
            return np.load(tmp_path / "frames.npy", mmap_mode="r")
        if request.param == "h5py":
            with h5py.File(tmp_path / "frames.h5", "w") as file:
                file.create_dataset("d", data=frames, chunks=chunks, compression="gzip")
            return h5py.File(tmp_path / "frames.h5")["d"]
        if request.param == "zarr":
            return pytest.importorskip("zarr").create_array(
                tmp_path / "z", data=frames, chunks=chunks
            )
        return pytest.importorskip("dask.array").from_array(frames, chunks=chunks)

    return save


@pytest.mark.parametrize("leading", [(72,), (8, 9)])
def test_stored_frames_give_what_frames_in_memory_give(scan, store, leading):
    lazy = rebuilt(scan, frames=store(scan.frames.reshape(*leading, 24, 24)), dc="auto")
    assert lazy.frames.dtype == np.uint16 and not isinstance(lazy.frames, np.ndarray)
    assert_same_bits(MAGPIE(**SHORT).fit(lazy), MAGPIE(**SHORT).fit(scan))
    subset = pickle.loads(pickle.dumps(lazy[[70, 3, 3, 9]]))
    np.testing.assert_array_equal(subset[1:].frames, scan.frames[[3, 3, 9]])


def test_streaming_in_small_blocks(scan, store):
    lazy, budget = rebuilt(scan, frames=store(scan.frames)), {"memory_budget": 90_000}
    streamed, whole = (
        LBFGSRetriever(max_iter=3, tol=0, **b).fit(s) for s, b in ((lazy, budget), (scan, {}))
    )
    assert_close(streamed.reconstruction_, whole.reconstruction_, 1e-4)
    settings = SHORT | {"max_iter": 15, "alpha": "auto", "refine_probe": True}
    streamed, whole = MAGPIE(**settings, **budget).fit(lazy), MAGPIE(**settings).fit(scan)
    assert streamed.score(lazy) == pytest.approx(whole.score(scan), rel=0.25)


def test_blocks_hold_whole_chunks_and_every_frame_once(scan, tmp_path):
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        lazy = rebuilt(scan, frames=file.create_dataset("d", data=scan.frames, chunks=(4, 24, 24)))
        blocks = list(FrameStream(lazy, scan.probe, 90_000).blocks(np.random.default_rng(0)))
    assert len(blocks) == 6 and sorted(np.concatenate([b.frames for b in blocks])) == list(
        range(72)
    )
    for block in blocks:
        assert set(np.bincount(block.frames // 4)) <= {0, 4}
        assert_close(block.amplitudes**2, scan.frames[block.frames], 1e-6)


def test_a_streamed_fit_never_holds_all_frames(scan, tmp_path):
    np.save(tmp_path / "many.npy", np.tile(scan.frames, (200, 1, 1)))
    frames = np.load(tmp_path / "many.npy", mmap_mode="r")
    lazy = rebuilt(scan, frames=frames, positions=np.tile(scan.positions, (200, 1)))
    model = MAGPIE(memory_budget=2**20, **SHORT).fit(scan)
    tracemalloc.start()
    model.fit(lazy)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < frames.nbytes / 2


def test_frames_on_the_host_stream_to_the_probes_device(xp, scan):
    split = rebuilt(scan, probe=xp.array(scan.probe))
    model = LBFGSRetriever(max_iter=2, tol=0, memory_budget=90_000).fit(split)
    assert xp.owns(model.reconstruction_)
    assert_close(
        model.reconstruction_, LBFGSRetriever(max_iter=2, tol=0).fit(scan).reconstruction_, 1e-4
    )


def test_stored_frames_are_checked_before_the_first_epoch(scan, store):
    frames = scan.frames.astype(np.float32)
    frames[41, 2, 2], frames[43, 0, 0] = np.nan, -5
    lazy = rebuilt(scan, frames=store(frames))
    with pytest.raises(ValueError, match="first in frame 41"):
        MAGPIE(callback=pytest.fail).fit(lazy)
    with pytest.warns(DataWarning, match="1 negative"):
        MAGPIE(**SHORT).fit(lazy[42:])
