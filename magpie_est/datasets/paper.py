"""The inputs of the paper's experiments, built from the files in its authors' repository."""

from os import PathLike
from pathlib import Path

import numpy as np

from ..arrays import HostArray


def load_paper_inputs(folder: str | PathLike[str]) -> dict[str, HostArray]:
    """The paper's "probe" (128 x 128) and its objects "photo" and "circuit" (512 x 512).

    Parameters
    ----------
    folder : path
        Holds ``baboon.tiff``, ``cameraman.tif`` and ``recon_zoneplate_Yi.mat`` from the GitHub
        repository ``borongzhang/magpie_ptychography``.

    Returns
    -------
    dict of single-precision arrays
    """
    import scipy.io
    import tifffile

    folder = Path(folder)
    magnitude = tifffile.imread(folder / "baboon.tiff").mean(axis=2)
    phase = tifffile.imread(folder / "cameraman.tif").astype(float)
    measured = scipy.io.loadmat(folder / "recon_zoneplate_Yi.mat", variable_names=["obj", "probe"])
    inputs = {
        "probe": measured["probe"][::2, ::2],
        "photo": magnitude / magnitude.max() * np.exp(0.5j * np.pi * phase / phase.max()),
        "circuit": np.pad(measured["obj"], 49, mode="edge"),
    }
    return {name: np.ascontiguousarray(x, dtype=np.complex64) for name, x in inputs.items()}
