"""`--follow` beside a writer in another process."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
import tifffile

from magpie_est import load_result
from magpie_est.cli import main
from magpie_est.io.hdf5 import stack
from magpie_est.io.load import load_growing
from tests.faults import Experiment

WRITER = """
import os, sys, time, h5py, numpy as np
scan, count = np.load("scan.npz"), int(sys.argv[1])
with h5py.File("live.h5", "w", libver="latest") as file:
    file["probe"] = scan["probe"]
    growing = dict(maxshape=(None, 36, 36), chunks=(1, 36, 36))
    data = file.create_dataset("data", (0, 36, 36), "u4", **growing)
    file.swmr_mode = True
    print(flush=True)
    for k, frame in enumerate(scan["data"][:count]):
        data.resize(k + 1, 0)
        data[k] = frame
        data.flush()
        while k == 60 and not os.path.exists("r.png"):
            time.sleep(0.05)  # the rest comes only once a picture has been drawn
    if count < 130:
        data.resize(count + 1, 0)
        data.flush()
        os._exit(9)
"""


@pytest.mark.parametrize("count", [130, 100], ids=["complete", "killed"])
def test_a_growing_file_is_shown_as_it_grows_and_fitted_at_its_end(tmp_path, monkeypatch, count):
    monkeypatch.chdir(tmp_path)
    e = Experiment()
    np.savez("scan.npz", data=e.expose(), probe=e.probe)
    np.save("positions.npy", e.given)
    flags = ["--follow", "--positions", "positions.npy", "--idle", "60" if count == 130 else "3"]
    with subprocess.Popen(
        [sys.executable, "-c", WRITER, str(count)], stdout=subprocess.PIPE
    ) as writer:
        writer.stdout.readline()
        try:
            assert main(["reconstruct", "live.h5", "-o", "r.h5", *flags]) == 0
        finally:
            writer.kill()
    model, e.true = load_result("r.h5"), e.true[:count]
    assert len(model.positions_) == count and e.error(model) < 0.08
    assert model.report_.verdict == "trustworthy"


def test_a_half_written_file_in_a_folder_is_not_used(tmp_path):
    e = Experiment()
    for k, frame in enumerate(e.expose()[:12].astype(np.uint16)):
        tifffile.imwrite(last := tmp_path / f"frame{k}.tif", frame)
    last.write_bytes(last.read_bytes()[:-700])
    scan, expected = load_growing(tmp_path, {"positions": e.given})
    assert (len(scan), expected) == (11, 130) and np.array_equal(scan.frames[:], e.frames[:11])


def test_frames_that_arrive_while_a_file_is_opened_wait_for_the_next_look(tmp_path):
    with h5py.File(tmp_path / "live.h5", "w", locking=False) as file:
        data = file.create_dataset("data", data=np.ones((3, 4, 4)), maxshape=(None, 4, 4))
        frames = stack(data)
        data.resize(5, 0)
        assert frames.shape == (3, 4, 4) and frames.written.all()
