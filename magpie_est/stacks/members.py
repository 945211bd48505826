"""The results that a stack is made of, each reduced to its image and what is wrong with it."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from scipy import constants, ndimage

from ..arrays import HostArray, on_their_device
from ..estimators.base import Retriever
from ..image.calibrated import prepared_view
from ..image.view import View
from ..io import load_result
from ..report import DOUBTFUL, FAILED, TRUSTWORTHY
from ..scan.access import ELECTRON_WAVELENGTH
from ..series.entries import SeriesEntry, is_path
from .grids import inner_box

NOT_JUDGED = "not judged"
LEAST_SIDE = 12  # pixels
HC = constants.h * constants.c / constants.e  # electronvolt metres


@dataclass
class Member:
    name: str
    verdict: str = FAILED
    flags: list[str] = field(default_factory=list)
    view: View | None = None  # a rectangle that was all scanned; None if it has failed
    energy: float = math.nan
    holds_magnitude: bool = False  # the fit took the sample for a pure phase

    def doubt(self, sentence: str) -> None:
        self.flags.append(sentence)
        self.verdict = DOUBTFUL


def _photon_energy(model: Any) -> float:
    wavelength = model.geometry_ and model.geometry_.wavelength
    return HC / wavelength if wavelength and wavelength >= ELECTRON_WAVELENGTH else math.nan


@on_their_device
def _from_model(model: Any, name: str) -> Member:
    report, energy = getattr(model, "report_", None), _photon_energy(model)
    verdict = NOT_JUDGED if report is None else report.verdict
    if verdict == FAILED:
        return Member(name, flags=["Its reconstruction has failed."], energy=energy)
    view, _ = prepared_view(model, remove_ramp=True, scan_axes=True, scanned_area=True)
    view = view.cut(inner_box(ndimage.binary_fill_holes(view.lit)))
    if min(view.lit.shape) < LEAST_SIDE or not np.isfinite(view.wave).all():
        return Member(name, flags=["Its image is too small, or not finite."], energy=energy)
    # The copy lets go of the rest of the fit.
    view = view.with_slices([view.wave.astype(np.complex64)])
    holds_magnitude = getattr(model, "object_constraint", None) == "phase"
    member = Member(name, verdict, [], view, energy, holds_magnitude)
    if verdict not in (TRUSTWORTHY, NOT_JUDGED):
        member.doubt(f"Its reconstruction is {verdict}.")
    return member


def member_of(result: Any, index: int) -> Member:
    """A result that is missing or cannot be read has failed, and keeps its place."""
    if isinstance(result, SeriesEntry):
        if result.report is None:  # any file at its path is of an earlier run
            return Member(str(result.result), flags=[result.problem or "It has not been run."])
        result = result.result
    if isinstance(result, Retriever):
        return _from_model(result, f"result {index}")
    if not is_path(result):
        raise TypeError(
            "results must be paths, fitted estimators or the entries of reconstruct_series; "
            f"got {type(result).__name__}."
        )
    try:
        model = load_result(Path(result))
    except (ValueError, OSError) as error:
        return Member(str(result), flags=[str(error)])
    return _from_model(model, str(result))


def common_pixel(views: list[View]) -> tuple[tuple[float, float] | None, list[HostArray]]:
    """The finest of the pixel sizes, and that size in the pixels of each view."""
    sizes = [view.pixel_size for view in views if view.pixel_size]
    if not sizes:
        return None, [np.ones(2)] * len(views)
    if len(sizes) < len(views):
        raise ValueError(
            "Only some of the results have a pixel size, so they cannot share a grid. "
            "Resume the others with pixel_size."
        )
    finest = np.min(sizes, axis=0)
    return (float(finest[0]), float(finest[1])), [finest / size for size in sizes]
