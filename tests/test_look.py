"""The first look at a scan."""

import numpy as np
import pytest

from magpie_est import Scan, load_scan, look, plotting
from magpie_est.cli import main

GRID = 6, 9
LENGTHS = {"scan_step": 4e-9, "pixel_size": 1e-9}


def marked_cube():
    """One frame is dim, one is deflected down, one to the left, and one is blank."""
    frames = np.zeros((*GRID, 16, 16), np.float32)
    frames[..., 7:10, 7:10] = 100
    frames[1, 2] /= 2
    frames[4, 7] = np.roll(frames[4, 7], 2, axis=0)
    frames[3, 1] = np.roll(frames[3, 1], -3, axis=1)
    frames[5, 0] = 0
    return frames


def on_the_raster(ax):
    """A map's values at the raster's points."""
    image = ax.images[0].get_array().filled(np.nan)
    picks = [
        ((np.arange(n) + 0.5) * side / n).astype(int)
        for n, side in zip(GRID, image.shape, strict=True)
    ]
    return image[np.ix_(*picks)]


@pytest.mark.parametrize("options", [{}, {"dc": "corner", "lazy": True, "scan_rotation": 40}])
def test_each_map_shows_its_frame_in_its_place(options):
    frames, valid = marked_cube(), np.ones((16, 16), bool)
    frames[..., 2, 3], valid[2, 3] = 1e6, False
    if options:
        frames, valid = np.fft.ifftshift(frames, (2, 3)), np.fft.ifftshift(valid)
    axes = plotting.plot_first_look(load_scan(frames, valid=valid, **LENGTHS, **options)).axes
    mean_frame = axes[0].images[0].get_array()
    assert np.argwhere(mean_frame.mask).tolist() == [[2, 3]] and mean_frame[8, 8] > 90
    transmission, down, across = np.ones(GRID), np.zeros(GRID), np.zeros(GRID)
    transmission[1, 2], down[4, 7], across[3, 1] = 0.5, 2, -3
    transmission[5, 0], down[5, 0], across[5, 0] = 0, np.nan, np.nan
    for ax, expected in zip(axes[2:5], (transmission, down, across), strict=True):
        np.testing.assert_allclose(on_the_raster(ax), expected, atol=1e-5)
    assert axes[2].get_xlabel() == "x (nm)"
    np.testing.assert_allclose(axes[2].images[0].get_extent(), [-2, 34, 22, -2], atol=0.5)


def test_a_large_raster_is_thinned_to_a_coarser_one():
    positions = 3.0 * np.indices((100, 100)).reshape(2, -1).T
    kept = positions[look.thinned(positions, 700)]
    np.testing.assert_array_equal(kept, 12.0 * np.indices((25, 25)).reshape(2, -1).T)


def test_a_single_blank_frame_is_drawn(tmp_path):
    scan = Scan(np.zeros((1, 8, 8)), [[0, 0]], dc="center")
    plotting.plot_first_look(scan, title="$_$").savefig(tmp_path / "blank.png", dpi=20)
    assert (tmp_path / "blank.png").stat().st_size


def test_the_command_replaces_only_its_own_picture(tmp_path, capsys):
    np.save(path := tmp_path / "cube.npy", marked_cube())
    command = ["info", str(path), "--scan-step", "4e-9", "--pixel-size", "1e-9", "--picture"]
    picture, other = tmp_path / "look.png", tmp_path / "other.png"
    assert main([*command, str(picture)]) == 0 == main([*command, str(picture)])
    assert picture.read_bytes().startswith(b"\x89PNG")
    other.write_text("mine")
    assert main([*command, str(other)]) == 1 == main([*command, str(path)])
    assert other.read_text() == "mine"
    errors = capsys.readouterr().err
    assert "has not drawn it" in errors and "should end in .png" in errors
