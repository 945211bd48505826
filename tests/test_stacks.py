"""Stacks, from true images with all that a fit leaves open, and from real fits."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import ndimage

from magpie_est import (
    MAGPIE,
    DataWarning,
    ImageWarning,
    Report,
    datasets,
    make_stack,
    save_result,
    save_stack,
)
from magpie_est.cli import main
from tests.helpers import holding

ANGLES, ENERGIES = 15.0 * np.arange(12), np.linspace(7900, 8100, 4)
SCANS, TRUTH = datasets.make_pillar_series(angles=ANGLES, random_state=1)
ROWS, COLUMNS = np.indices(TRUTH.phase.shape[1:])
MIDDLE = np.array(ROWS.shape) // 2


def as_fitted(scan, phase, density, shift, seed):
    """A result with noise, and with a scale, an offset and a ramp of its own."""
    rng = np.random.default_rng(seed)
    step = scan.geometry.pixel_size[0] / 20e-9
    corner = MIDDLE * (1 - step) - shift
    logarithm = ndimage.affine_transform(
        1j * phase - density / 2, (step, step), corner, mode="nearest"
    )
    logarithm += 1j * (
        rng.uniform(-3, 3) + rng.normal(0, 0.2) * ROWS + rng.normal(0, 0.2) * COLUMNS
    )
    logarithm += rng.normal(0, 0.3) + rng.normal(0, 0.005, (*ROWS.shape, 2)) @ [1, 1j]
    model = holding(np.exp(logarithm), scan)
    model.report_ = Report("trustworthy")
    return model


def results_of(scans, truth):
    return [as_fitted(*x, seed) for seed, x in enumerate(zip(scans, *truth[:3], strict=True))]


@pytest.fixture(scope="module")
def results():
    return results_of(SCANS, TRUTH)


@pytest.fixture(scope="module")
def spectrum():
    scans, truth = datasets.make_pillar_series(energies=ENERGIES, random_state=1)
    return results_of(scans, truth), truth


def test_projections_are_level_unwrapped_and_aligned(results):
    stack = make_stack(results, angles=ANGLES)
    assert set(stack.verdicts) == {"trustworthy"}
    assert stack.phase.min() == pytest.approx(TRUTH.phase.min(), abs=0.05)
    assert np.abs(stack.phase[:, :, [0, -1]]).max() < 0.05
    down, across = (stack.origins - TRUTH.shifts).T
    terms = np.c_[np.cos(np.radians(ANGLES)), np.sin(np.radians(ANGLES)), np.ones(len(ANGLES))]
    assert down.std() < 0.1 and np.std(across - terms @ np.linalg.lstsq(terms, across)[0]) < 0.05
    # The axis is the middle column.
    profiles = stack.phase.sum(axis=1)
    centres = profiles @ np.arange(profiles.shape[1]) / profiles.sum(axis=1)
    assert np.linalg.lstsq(terms, centres)[0][2] == pytest.approx(profiles.shape[1] // 2, abs=0.05)


def test_bad_projections_are_flagged_and_spoil_no_others(results, tmp_path):
    def spoilt(k, factor=1, shift=(0, 0), verdict="trustworthy"):
        model = as_fitted(SCANS[k], factor * TRUTH.phase[k], 0, TRUTH.shifts[k] + shift, k)
        model.report_ = Report(verdict)
        return model

    bad = {
        1: tmp_path / "missing.h5",
        3: spoilt(3, verdict="failed"),
        4: spoilt(4, verdict="doubtful"),
        7: spoilt(7, factor=-1),
        9: spoilt(9, shift=(0, 24)),
    }
    with pytest.warns(ImageWarning, match="5 of the stack's 12"):
        stack = make_stack([bad.get(k, x) for k, x in enumerate(results)], angles=ANGLES)
    assert [stack.verdicts[k] for k in bad] == ["failed"] * 2 + ["doubtful"] * 3
    assert "total phase" in stack.flags[7] and "air" in stack.flags[9]
    assert not stack.phase[[1, 3]].any()
    good = [k for k in range(12) if k not in bad]
    assert (stack.origins - TRUTH.shifts)[good, 0].std() < 0.1
    save_stack(stack, tmp_path / "a.nx")
    with h5py.File(tmp_path / "a.nx") as file:
        assert np.flatnonzero(file["entry/instrument/detector/image_key"]).tolist() == [1, 3]
        assert tuple(file["entry/process/images/flags"].asstr()) == stack.flags


@pytest.mark.parametrize("reference", [None, np.s_[:, :8]])
def test_energies_share_a_grid_and_have_the_true_density(spectrum, reference):
    results, truth = spectrum
    stack = make_stack(results, reference=reference)
    np.testing.assert_allclose(stack.energies, ENERGIES, rtol=1e-6)
    assert stack.pixel_size[0] == pytest.approx(20e-9 * 8000 / 8100)
    shapes = stack.optical_density / stack.optical_density.mean(axis=(1, 2), keepdims=True)
    phases = stack.phase / stack.phase.mean(axis=(1, 2), keepdims=True)
    assert phases.std(axis=0).mean() < 0.03 and shapes.std(axis=0).mean() < 0.06
    solid = truth.optical_density.max(axis=(1, 2))
    found = ndimage.gaussian_filter(stack.optical_density, (0, 1, 1)).max(axis=(1, 2))
    np.testing.assert_allclose(found, solid, rtol=0.03)
    assert np.abs(stack.optical_density[:, :, -5:].mean(axis=(1, 2))).max() < 0.01


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"angles": ANGLES[1:]}, "number 11, and the scans 12"),
        ({"angles": ["a"] * 12}, "must be numbers"),
        ({"angles": ANGLES, "reference": np.s_[:, :8]}, "both sides"),
    ],
)
def test_a_wrong_call_is_refused(results, options, cause):
    with pytest.raises(ValueError, match=cause):
        make_stack(results, **options)


def test_radians_are_noticed(results):
    with pytest.warns(DataWarning, match="radians"):
        make_stack(results, angles=np.radians(ANGLES))


def test_the_command_stacks_a_series_and_can_do_so_again_later(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("magpie_est.cli.reconstruct._draw", lambda *_: None)
    for k in (0, 1):
        np.savez(
            f"{k}.npz", data=SCANS[k].frames, positions=SCANS[k].positions, probe=SCANS[k].probe
        )
    Path("angles.txt").write_text("# degrees\n0\n15\n30\n")
    fit = ["reconstruct", "0.npz", "1.npz", "--effort=quick", "--skip=all", "--angles=angles.txt"]
    for stack in ("a.nx", "0.npz", "0_magpie.h5"):  # too few scans, or a name that is taken
        assert main([*fit, "--overwrite", "--stack", stack]) == 1
    assert not list(Path().glob("*.h5"))
    fit.insert(3, "2.npz")
    assert main([*fit, "--stack=a.nx"]) == 1 and "2_magpie.h5: failed" in capsys.readouterr().out
    later = ["stack", *(f"{k}_magpie.h5" for k in range(3)), "--angles=angles.txt", "-o", "b.nx"]
    assert [main(later), main(later), main([*later, "--overwrite"])] == [0, 1, 0]
    with h5py.File("a.nx") as first, h5py.File("b.nx") as second:
        np.testing.assert_array_equal(first["entry/data/data"], second["entry/data/data"])
        assert first["entry/data/data"][0].min() == pytest.approx(TRUTH.phase[0].min(), abs=0.2)


def test_a_stack_never_replaces_a_result(spectrum, tmp_path):
    stack = make_stack(spectrum[0])
    save_stack(stack, path := tmp_path / "a.nx")
    with h5py.File(path) as file:
        np.testing.assert_array_equal(file["entry/data/optical_density"], stack.optical_density)
        assert list(file["entry/data"].attrs["axes"]) == ["energy", "y", "x"]
    save_result(MAGPIE(max_iter=1, tol=0).fit(SCANS[0]), path := tmp_path / "a.h5")
    with pytest.raises(FileExistsError, match="not a stack"):
        save_stack(stack, path, overwrite=True)


def test_nxtomo_opens_the_projections(results, tmp_path):
    nxtomo = pytest.importorskip("nxtomo", reason="nxtomo has its own nox session")
    save_stack(stack := make_stack(results, angles=ANGLES), path := tmp_path / "a.nx")
    opened = nxtomo.NXtomo().load(str(path), "entry", detector_data_as="as_numpy_array")
    np.testing.assert_array_equal(opened.instrument.detector.data, stack.phase)
    np.testing.assert_allclose(opened.sample.rotation_angle.m_as("degree"), ANGLES)
    assert opened.sample.x_pixel_size.m_as("nm") == pytest.approx(20)
    assert opened.instrument.beam.incident_energy.m_as("keV") == pytest.approx(8)
