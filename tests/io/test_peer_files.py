"""Files that the peers' own code writes or reads. They run where those programs are installed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from magpie_est import load_scan
from tests.io import writers
from tests.io.writers import BAD, DISTANCE, FRAMES, PITCH, WAVELENGTH


def test_a_file_that_cdtools_wrote(tmp_path):
    cdtools = pytest.importorskip("cdtools")
    basis = np.array([[0, -PITCH], [-PITCH, 0], [0, 0]])
    dataset = cdtools.datasets.Ptycho2DDataset(
        -writers.XYZ,
        FRAMES,
        wavelength=WAVELENGTH,
        mask=~BAD,
        detector_geometry={"distance": DISTANCE, "basis": basis},
    )
    dataset.to_cxi(str(tmp_path / "scan.cxi"))
    scan = load_scan(tmp_path / "scan.cxi")
    assert_array_equal(scan.frames, FRAMES * ~BAD)
    assert_array_equal(scan.valid, ~BAD)
    import torch

    lengths = (torch.tensor(basis), torch.tensor([20, 26]), WAVELENGTH, DISTANCE)
    object_basis = cdtools.tools.initializers.exit_wave_geometry(*lengths).float()
    theirs = cdtools.tools.interactions.translations_to_pixel(
        object_basis, dataset.translations.float()
    )
    assert_allclose(scan.positions, theirs, rtol=1e-5)


@pytest.mark.parametrize("orientation", range(8))
def test_a_file_that_ptylab_reads(tmp_path, orientation):
    ptylab = pytest.importorskip("PtyLab")
    items = {
        "ptychogram": FRAMES[:, :, 3:23],
        "encoder": writers.METRES,
        "orientation": orientation,
    }
    path = writers.hdf5(
        tmp_path / "scan.hdf5", items | {"wavelength": WAVELENGTH, "dxd": PITCH, "zo": DISTANCE}
    )
    data, scan = ptylab.ExperimentalData(path, "CPM"), load_scan(path)
    assert_array_equal(scan.frames, data.ptychogram)
    offsets = scan.positions - ptylab.Reconstruction(data, ptylab.Params()).positions
    assert np.ptp(offsets, axis=0).max() <= 1  # PtyLab rounds
