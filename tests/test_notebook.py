"""What things show of themselves in a notebook, and the example notebook."""

import ast
import base64
import io
import json
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import sklearn
from matplotlib.image import imread

from magpie_est import MAGPIE, Report, Scan
from magpie_est.metrics import lit_area
from tests.helpers import rebuilt, small_scan

MARKUP = "<script>alert(1)</script>"


def pictures(html):
    found = re.findall(r'base64,([^"]*)" alt="([^"]*)"', html)
    return {caption: imread(io.BytesIO(base64.b64decode(png))) for png, caption in found}


def test_a_report_shows_its_sentences_as_text():
    html = Report("doubtful", (MARKUP,), ("Masked 3 pixels.",), ("Scan again.",))._repr_html_()
    assert all(x in html for x in ("doubtful", "&lt;script&gt;", "Masked 3 pixels.", "Scan again."))
    assert MARKUP not in html


def test_a_scan_shows_its_beam_in_the_middle_and_its_mask(xp):
    scan, _ = small_scan()
    valid = np.ones(scan.frame_shape, bool)
    valid[0, 5] = False
    scan = xp.scan(rebuilt(scan, valid=valid))
    scan.file_format = MARKUP
    html = scan._repr_html_()
    assert "30 of 24 \N{MULTIPLICATION SIGN} 24" in html and MARKUP not in html
    frame = pictures(html)["Mean frame, logarithmic"]
    assert np.argwhere(frame[..., 3] == 0).tolist() == [[12, 17]]
    assert frame[8:16, 8:16, 0].mean() > 2 * frame[:4, :4, 0].mean()


def test_a_streamed_scan_is_shown_from_a_few_of_its_frames():
    read = set()

    class Stored:
        shape, dtype, chunks = (5000, 128, 128), np.dtype(np.float32), None

        def __getitem__(self, key):
            read.update(rows := range(self.shape[0])[key[0]])
            return np.ones((len(rows), 128, 128), self.dtype)

    scan = Scan(Stored(), np.argwhere(np.ones((50, 100))), dc="center")
    assert "streamed" in scan._repr_html_() and 0 < len(read) < 100


def test_a_model_shows_its_image_and_its_report(xp):
    model = MAGPIE(max_iter=2, tol=0, batch_size=30)
    assert "max_iter" in model._repr_html_() and not pictures(model._repr_html_())
    model.fit(xp.scan(small_scan()[0])).report_ = Report("failed", (MARKUP,))
    html = model._repr_mimebundle_()["text/html"]
    assert "not converged" in html and "Verdict: failed" in html and MARKUP not in html
    assert set(pictures(html)) == {"Magnitude", "Phase", "Probe"}
    assert pictures(html)["Phase"][..., 3].sum() == pytest.approx(lit_area(model).sum())
    with sklearn.config_context(display="text"):
        assert model._repr_mimebundle_() == {"text/plain": repr(model)}


def run_cell(source, names):
    """Returns the value of a last line that is an expression, which is what a notebook shows."""
    cell = ast.parse(source)
    last = cell.body.pop() if isinstance(cell.body[-1], ast.Expr) else None
    exec(compile(cell, "cell", "exec"), names)
    return last and eval(compile(ast.Expression(last.value), "cell", "eval"), names)


def test_the_example_notebook_runs_and_shows_what_it_says(pytestconfig):
    path = pytestconfig.rootpath / "examples" / "studying_the_algorithms.ipynb"
    cells, names = json.loads(path.read_text())["cells"], {}
    values = [run_cell("".join(x["source"]), names) for x in cells if x["cell_type"] == "code"]
    plt.close("all")
    shown = [pictures(x._repr_html_()) for x in values if hasattr(x, "_repr_html_")]
    assert [len(x) for x in shown] == [3, 3]
    assert names["magpie"].history_["error"][-1] < names["rpie"].history_["error"][-1]
    assert names["errors"]["total variation"] < 0.9 * names["errors"]["no prior"]
    assert names["losses"][-1] < 0.05 * names["losses"][0]
