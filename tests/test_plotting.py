import io

import numpy as np
import pytest
from matplotlib.text import Text

from magpie_est import MAGPIE, RPIE, Geometry, load_result, metrics, plotting, save_result
from tests.helpers import assert_close, rebuilt, small_scan

TEXT = r"_run $\nosuchcommand$ 5"


def texts(figure):
    figure.savefig(io.BytesIO())
    return {text.get_text() for text in figure.findobj(Text)}


def test_the_summary_is_cropped_has_a_scale_bar_and_keeps_text_as_text(xp):
    scan = rebuilt(small_scan()[0], object_shape=(200, 200), geometry=Geometry(pixel_size=3e-8))
    figure = plotting.plot_summary(
        MAGPIE(max_iter=2).fit(xp.scan(scan)), title=TEXT, remove_ramp=True
    )
    assert max(figure.axes[0].images[0].get_array().shape) < 55
    assert {TEXT, "200 nm", "Probe", "Convergence"} <= texts(figure)


def test_labels_stay_text():
    model = MAGPIE(max_iter=2).fit(small_scan(modes=2)[0])
    assert TEXT in texts(plotting.plot_convergence({TEXT: model}).figure)
    assert plotting.plot_probe(model).images[0].get_array().shape == (24, 48, 3)


def test_a_scan_is_plotted_before_any_fit(xp):
    scan = small_scan()[0].with_probe(None)
    counts, mean, one = plotting.plot_scan(xp.scan(scan))
    np.testing.assert_allclose(counts.collections[0].get_offsets(), scan.positions[:, ::-1])
    np.testing.assert_allclose(counts.collections[0].get_array(), scan.frames.sum((1, 2)), 1e-4)
    assert_close(mean.images[0].get_array().data, np.fft.fftshift(scan.frames.mean(0)), 1e-5)
    assert one.get_title() in texts(one.figure)
    with pytest.raises(TypeError, match="must be a Scan"):
        plotting.plot_scan(scan.frames)


def test_a_list_of_models_is_told_apart_by_what_differs():
    scan, _ = small_scan()
    models = [
        kind(alpha=x, max_iter=3).fit(scan) for kind, x in ((MAGPIE, 1), (MAGPIE, 2), (RPIE, 1))
    ]
    ax = plotting.plot_convergence(models, against="time")
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["MAGPIE, alpha=1", "MAGPIE, alpha=2", "RPIE, alpha=1"]
    np.testing.assert_allclose(ax.lines[0].get_xdata(), np.cumsum(models[0].history_["time"])[:2])
    assert len(plotting.plot_convergence(models[:1] * 2).get_legend().get_texts()) == 2
    for wrong, message in (
        ({"against": "day"}, "against must"),
        ({"key": "error"}, "ErrorTracker"),
    ):
        with pytest.raises(ValueError, match=message):
            plotting.plot_convergence(models, **wrong)


def test_the_error_against_a_truth_is_tracked_stored_and_plotted(tmp_path):
    scan, truth = small_scan()
    model = MAGPIE(max_iter=2, tol=0, warm_start=True, random_state=0).fit(scan)
    errors = []
    for _ in range(2):
        model.set_params(callback=metrics.ErrorTracker(truth), max_iter=1).fit(scan)
        errors.append(metrics.magnitude_error(model.reconstruction_, truth))
    save_result(model.set_params(callback=None).fit(scan), tmp_path / "result.h5")
    ax = plotting.plot_convergence(load_result(tmp_path / "result.h5"), key="error")
    assert ax.lines[0].get_xydata().tolist() == [[3, errors[0]], [4, errors[1]]]
    assert {len(values) for values in model.history_.values()} == {5}
    model.set_params(callback=metrics.ErrorTracker(truth, metric="image")).fit(scan)
    expected = metrics.image_error(model.reconstruction_, truth, metrics.lit_area(model))
    assert model.history_["error"][-1] == expected
