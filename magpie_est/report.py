"""What `reconstruct` says of its image."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import display
from .arrays import HostArray

__all__ = ["Finding", "ImageWarning", "Report"]

TRUSTWORTHY, DOUBTFUL, FAILED, UNFINISHED = "trustworthy", "doubtful", "failed", "unfinished"
CORRECTION, EVIDENCE = "correction", "evidence"
COLOURS = {TRUSTWORTHY: "darkgreen", DOUBTFUL: "darkorange", FAILED: "firebrick"}


class ImageWarning(UserWarning):
    """The verdict on an image is doubtful or failed."""


@dataclass(frozen=True)
class Finding:
    """One thing that `reconstruct` found. A script should go by its code, and not by its words.

    Attributes
    ----------
    code : str
        Such as "bad_pixels". The manual lists them.
    kind : {"correction", "evidence", "doubtful", "failed"}
        The last two are objections, and the worst of those is the verdict.
    sentence : str
    figures : dict
        The numbers behind the sentence.
    advice : str
        What to try, for an objection.
    """

    code: str
    kind: str
    sentence: str
    figures: dict[str, Any] = field(default_factory=dict)
    advice: str = ""


def correction(code: str, sentence: str, **figures: Any) -> Finding:
    return Finding(code, CORRECTION, sentence, figures)


def doubt(code: str, sentence: str, advice: str, *, fails: bool = False) -> Finding:
    return Finding(code, FAILED if fails else DOUBTFUL, sentence, advice=advice)


@dataclass(frozen=True, eq=False)
class Report:
    """Whether an image can be trusted, why, and what was done to get it. Print it to read it.

    Attributes
    ----------
    verdict : {"trustworthy", "doubtful", "failed", "unfinished"}
        The last is that of a checkpoint.
    evidence, corrections, advice : tuple of str
        Sentences on what the verdict rests on, what was corrected, and what to try next.
    figures : dict
        The numbers behind the evidence, and those of the corrections.
    frames_left_out : int ndarray of shape (n,)
        The frames that were set aside, by their numbers in the file.
    pixels_left_out : int ndarray of shape (n, 2)
        The (row, column) in the file's frames of each pixel that was found faulty.
    findings : tuple of Finding
        The same corrections, evidence and objections as data.
    """

    verdict: str = UNFINISHED
    evidence: tuple[str, ...] = ()
    corrections: tuple[str, ...] = ()
    advice: tuple[str, ...] = ()
    figures: dict[str, Any] = field(default_factory=dict)
    frames_left_out: HostArray = field(default_factory=lambda: np.zeros(0, np.int64))
    pixels_left_out: HostArray = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    findings: tuple[Finding, ...] = ()

    @property
    def error(self) -> float | None:
        """The image's likely rms error over its contrast: under 0.15 is right, and 1 is a blank.

        It is None for a checkpoint, and for a result that was stored without one.
        """
        return self.figures.get("error")

    @property
    def resolution(self) -> float | None:
        """The full width, in pixels, of the blur under which `error` holds.

        It is a constant. `frc_resolution` is the measured resolution.
        """
        return self.figures.get("resolution")

    @property
    def frc_resolution(self) -> float | None:
        """The finest half period, in pixels, on which images from two halves of the data agree.

        It is 1 if their Fourier ring correlation never falls below the half-bit threshold. It is
        None for a checkpoint, and for a result that was stored without one.
        """
        return self.figures.get("frc_resolution")

    @property
    def codes(self) -> tuple[str, ...]:
        """The code of each finding."""
        return tuple(finding.code for finding in self.findings)

    def lines(self) -> list[tuple[str, str]]:
        """Each sentence with its label."""
        labelled = (
            ("Evidence", self.evidence),
            ("Corrected", self.corrections),
            ("Try", self.advice),
        )
        rest = [(label, sentence) for label, sentences in labelled for sentence in sentences]
        return [("Verdict", self.verdict), *rest]

    def __str__(self) -> str:
        return "\n".join(f"{label + ':':11}{sentence}" for label, sentence in self.lines())

    def _repr_html_(self) -> str:
        title = display.heading(f"Verdict: {self.verdict}", COLOURS.get(self.verdict, "inherit"))
        return title + display.table(self.lines()[1:])
