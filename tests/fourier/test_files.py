"""PtyLab's files of Fourier ptychography, their results, and the command."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import magpie_est
from magpie_est import fourier
from magpie_est.cli import main


@pytest.fixture(scope="module")
def stack():
    return fourier.make_stack(image_size=48, leds_per_side=7, defocus=2e-5, random_state=0)[0]


def write(path, stack, **changes):
    items = {
        "ptychogram": stack.images,
        "encoder": stack.leds,
        "zled": stack.led_distance,
        "wavelength": stack.wavelength,
        "NA": stack.numerical_aperture,
        "dxd": 4 * stack.pixel_size,
        "magnification": 4,
    }
    with h5py.File(path, "w") as file:
        file.update({name: x for name, x in (items | changes).items() if x is not None})
    return path


def test_the_files_orientation_is_applied(stack, tmp_path):
    turned = stack.images.swapaxes(1, 2)
    loaded = fourier.load_stack(write(tmp_path / "a.h5", stack, ptychogram=turned, orientation=4))
    np.testing.assert_array_equal(loaded.images, stack.images)
    np.testing.assert_array_equal(loaded.leds, stack.leds)
    assert loaded.pixel_size == pytest.approx(stack.pixel_size)


def test_what_a_file_lacks_is_asked_for(stack, tmp_path):
    path = write(tmp_path / "a.h5", stack, NA=None)
    with pytest.raises(ValueError, match=r"no NA.*numerical_aperture"):
        fourier.load_stack(path)
    assert fourier.load_stack(path, numerical_aperture=0.11).numerical_aperture == 0.11
    with pytest.raises(ValueError, match="load_scan"):
        fourier.load_stack(write(path, stack, zo=1.0))


def test_the_command_writes_what_python_gives(stack, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    path = write(Path("$x^$.h5"), stack)  # a name that is no formula
    assert main(["reconstruct", str(path), "-o", "out.h5", "--tiff", "--json"]) == 0
    (said,) = json.loads(capsys.readouterr().out)
    stored, fresh = fourier.load_result("out.h5"), fourier.reconstruct(path)
    assert said["verdict"] == fresh.report_.verdict
    assert stored.report_.findings == fresh.report_.findings
    for name in vars(fresh).keys() - {"report_"}:
        np.testing.assert_equal(getattr(stored, name), getattr(fresh, name))
    np.testing.assert_allclose(tifffile.imread("out.tiff")[0], np.abs(fresh.specimen_))
    assert Path("out.png").stat().st_size > 10_000

    assert main(["info", str(path)]) == main(["info", "out.h5"]) == 0
    assert "49 of 48 x 48" in capsys.readouterr().out
    assert main(["reconstruct", str(path), "-o", "out.h5"]) == 1
    assert "--overwrite" in capsys.readouterr().err
    with pytest.raises(FileExistsError, match="never replaced"):
        fourier.save_result(fresh, path, overwrite=True)
    with pytest.raises(ValueError, match=r"fourier\.load_result"):
        magpie_est.load_result("out.h5")
    with pytest.raises(ValueError, match=r"fourier\.reconstruct"):
        magpie_est.reconstruct(path)


def test_a_series_of_stacks_gets_a_result_each(stack, tmp_path):
    files = [str(write(tmp_path / name, stack)) for name in ("a.h5", "b.h5")]
    assert main(["reconstruct", *files, "-o", str(tmp_path / "out")]) == 0
    assert len(list(tmp_path.glob("out/*_magpie.h5"))) == 2


def test_an_option_with_no_effect_is_refused(stack, tmp_path, capsys):
    path = write(tmp_path / "a.h5", stack)
    assert main(["reconstruct", str(path), "-o", str(tmp_path / "b.h5"), "--n-slices=2"]) == 1
    assert "no use for --n-slices" in capsys.readouterr().err
    assert not (tmp_path / "b.h5").exists()


def test_a_result_of_format_4_opens():
    result = fourier.load_result(Path(__file__).parent / "fixtures" / "result_v4.h5")
    assert result.specimen_.shape == (48, 48) and result.leds_.shape == (25, 2)
    assert result.defocus_ == result.report_.figures["defocus"]
