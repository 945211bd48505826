"""The public measured scans, from their files to a verdict."""

import contextlib
import io
import tempfile
from pathlib import Path

from problems import measured_scans, table

from magpie_est import load_result
from magpie_est.cli import main


def outcome(words: list[str]) -> str:
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        main(["reconstruct", *words, "--quiet", "--n-jobs=1", "-o", folder])
        model = load_result(next(Path(folder).glob("*.h5")))
    misfit, report = model.history_["misfit"][-1], model.report_
    stated = f"{report.error:.2f}, {report.verdict}"
    return f"{model.n_iter_} | {misfit:.5f} | {stated} | {report.frc_resolution:.1f}"


def measured() -> list[str]:
    """The command with no settings."""
    rows = [f"{name} | {outcome(words)}" for name, words in measured_scans().items()]
    return table("Scan | Epochs | Relative misfit | Stated error | Resolution in pixels", rows)
