"""The methods paragraph says what was done, and nothing else."""

from pathlib import Path

import numpy as np
import pytest

from magpie_est import (
    MAGPIE,
    BlindMAGPIE,
    Finding,
    LBFGSRetriever,
    Report,
    methods_paragraph,
    save_result,
)
from magpie_est.cli import main
from tests.helpers import FAR_FIELD, small_scan


@pytest.mark.parametrize(
    ("estimator", "solver"),
    [
        (MAGPIE(levels=2), "MAGPIE, with 2 coarse grids"),
        (MAGPIE(levels=0), "(rPIE)"),
        (LBFGSRetriever(), "L-BFGS"),
    ],
)
def test_a_plain_fit_claims_nothing_more(estimator, solver):
    text = methods_paragraph(estimator.set_params(max_iter=2, tol=0).fit(small_scan()[0]))
    for words in ("30 far-field frames of 24 x 24", solver, "stopped after 2 epochs", "held fixed"):
        assert words in text
    for words in ("refined", "wavelength", "pixel size", "resolution", "included", "program"):
        assert words not in text


def test_the_citation_is_the_projects():
    reference = methods_paragraph(MAGPIE(max_iter=1).fit(small_scan()[0])).splitlines()[-1]
    cited = (Path(__file__).parents[1] / "CITATION.cff").read_text()
    assert reference.split('"')[1] in cited and "2504.10118" in reference


def test_a_stored_result_tells_of_its_model_its_corrections_and_its_verdict(tmp_path, capsys):
    settings = {"n_probe_modes": 2, "n_slices": 2, "slice_spacing": 5e-6, "noise_model": "poisson"}
    model = MAGPIE(alpha=1, max_iter=1, refine_probe=True, refine_positions=True, **settings)
    model.fit(small_scan(geometry=FAR_FIELD)[0])
    findings = (
        Finding("bad_pixels", "correction", "Masked 3 pixels."),
        Finding("of_a_later_release", "correction", "Did something new."),
    )
    model.report_ = Report(
        "doubtful",
        corrections=tuple(finding.sentence for finding in findings),
        figures={"frc_resolution": 1.5, "frc_crosses": True, "error": 0.3, "resolution": 2.4},
        frames_left_out=np.array([4]),
        findings=findings,
    )
    save_result(model, tmp_path / "result.h5")
    assert main(["info", str(tmp_path / "result.h5"), "--methods"]) == 0
    text = capsys.readouterr().out
    assert text == methods_paragraph(model) + "\n"
    for words in (
        "wavelength of 100 pm",
        "pixel size is 20 nm.",
        "masked faulty detector pixels and left out 1 frame. Did something new.",
        "Poisson",
        "refined the probe (2 incoherent modes) and the positions.",
        "2 slices spanning 5 \N{MICRO SIGN}m",
        "resolution of 30 nm",
        "30% of its contrast, under a blur of 48 nm",
        "doubtful",
    ):
        assert words in text


def test_a_blind_fit_says_that_it_refined_the_probe_and_cites_the_sequel():
    text = methods_paragraph(BlindMAGPIE(max_iter=2, tol=0).fit(small_scan()[0]))
    assert "refined the probe" in text and "held fixed" not in text and "2511.01793" in text
