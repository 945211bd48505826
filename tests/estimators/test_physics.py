"""Slices, a varying probe, gains, a background and constraints, judged by the image."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from magpie_est import MAGPIE, RPIE, Scan, datasets, export_tiff
from magpie_est.plotting import plot_summary
from tests.faults import METRES, Experiment, beam
from tests.helpers import rebuilt

AUTO = {"alpha": "auto", "init": "auto", "refine_probe": True, "momentum": 0.8, "random_state": 0}


def test_two_layers_come_apart(tmp_path):
    e = Experiment()
    layers = e.thicken()
    thin, thick = (
        MAGPIE(**AUTO, n_slices=n, slice_spacing=22 * METRES).fit(e.scan()) for n in (1, 2)
    )
    assert e.error(thick) < 0.12 < 0.25 < e.error(thin)
    np.testing.assert_allclose(thick.reconstruction_, thick.slices_.prod(axis=0))

    def detail(image):
        return np.angle(image * ndimage.gaussian_filter(image, 4).conj())[e.inside]

    found = [detail(e.placed(thick, x)) for x in thick.slices_]
    matrix = np.corrcoef(found, [detail(x) for x in layers])[:2, 2:]
    assert np.diag(matrix).min() > 0.8 and np.abs(np.diag(matrix[::-1])).max() < 0.3
    export_tiff(thick, tmp_path / "stack.tiff")
    assert tifffile.imread(tmp_path / "stack.tiff").shape == (2, 2, *thick.reconstruction_.shape)
    assert "Depth, along the line" in [ax.get_title() for ax in plot_summary(thick).axes]


def test_a_varying_probe_is_followed_and_lent_to_unseen_frames():
    e = Experiment()
    e.vary()
    steady, varying = (MAGPIE(**AUTO, n_probe_variations=n).fit(e.scan()) for n in (0, 2))
    assert e.error(varying) < min(0.12, 0.6 * e.error(steady))
    assert varying.probe_weights_.shape == (130, 2)
    assert varying.probe_variations_.shape == (2, 36, 36)
    assert "Weight of variation 2" in [ax.get_title() for ax in plot_summary(varying).axes]
    seen = e.scan()[40:41]
    beside = Scan(seen.frames, seen.positions + 1e-3, geometry=seen.geometry)
    assert varying.score(beside) == pytest.approx(varying.score(seen), rel=0.05)
    assert varying.score(seen) > 0.5 * steady.score(seen)


def test_variations_that_few_frames_want_do_not_run_away():
    scan, _ = datasets.make_scan(object_size=1152, noise=0)
    settings = {"alpha": 1, "refine_probe": True, "max_iter": 9, "tol": 0, "random_state": 0}
    misfits = MAGPIE(n_probe_variations=2, **settings).fit(scan).history_["misfit"]
    assert misfits[-1] == min(misfits)


@pytest.mark.parametrize("has_monitor", [False, True])
def test_gains_are_found_and_leave_the_absorption_to_the_object(has_monitor):
    e = Experiment()
    e.truth = e.truth * np.where(np.arange(112) > 56, 0.7, 1)
    gains = np.exp(e.rng.normal(0, 0.25, 130))
    e.expose(gains[:, None, None] * e.intensities())
    model = MAGPIE(**AUTO, refine_gains=True).fit(e.scan(flux=7 * gains if has_monitor else None))
    assert np.std(np.log(model.gains_ / gains)) < 0.05 and e.error(model) < 0.1


def test_a_background_is_found():
    e = Experiment()
    e.expose(e.intensities() + 30)
    model = MAGPIE(**AUTO, refine_background=True).fit(e.scan())
    assert np.median(model.background_) == pytest.approx(30, rel=0.1) and e.error(model) < 0.13
    assert model.predict(e.scan()).min() > 20


def test_poissons_model_keeps_the_counts_that_the_amplitudes_lose():
    e = Experiment()
    e.beam = e.probe = beam(counts=300)
    scan = e.scan()
    amplitude, poisson = (
        RPIE(alpha="auto", init="auto", noise_model=name, random_state=0)
        .fit(scan)
        .predict(scan)
        .sum()
        for name in ("amplitude", "poisson")
    )
    assert amplitude < 0.85 * scan.frames.sum() and poisson == pytest.approx(
        scan.frames.sum(), rel=0.1
    )


@pytest.mark.parametrize("constraint", ["phase", "absorbing"])
def test_constraints_hold_and_do_no_harm(constraint):
    e = Experiment()
    e.truth, e.beam = np.exp(1j * np.angle(e.truth)), beam(counts=2e4)
    free, held = (MAGPIE(**AUTO, object_constraint=x).fit(e.scan()) for x in (None, constraint))
    magnitude = abs(held.reconstruction_)
    assert magnitude.max() < 1 + 1e-5 and (constraint != "phase" or magnitude.min() > 1 - 1e-5)
    assert e.error(held) < (0.95 if constraint == "phase" else 1.05) * e.error(free)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_slices": 2}, "needs slice_spacing"),
        ({"n_slices": 3, "slice_spacing": [1e-9] * 3}, "each of the 2 gap"),
        ({"n_slices": 2, "slice_spacing": 1e-9}, "lacks wavelength and pixel_size"),
        ({"n_probe_variations": 1}, "needs refine_probe"),
    ],
)
def test_what_cannot_work_is_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        MAGPIE(**settings).fit(rebuilt(Experiment().scan(), geometry=None))
