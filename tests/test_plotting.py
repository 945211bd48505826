import io

from matplotlib.text import Text

from magpie_est import MAGPIE, Geometry, plotting
from tests.helpers import rebuilt, small_scan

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
