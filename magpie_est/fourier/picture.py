"""One picture of a result."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..arrays import HostArray
from ..plotting import COLOURS
from .result import Result

PANELS_HEIGHT, LINE_HEIGHT = 8.6, 0.19  # inches
LEAST_PHASE_RANGE = 0.1  # radians, so that a flat pupil looks flat


def plot_summary(result: Result, *, title: str = "") -> Figure:
    """The specimen, the pupil, the LEDs and the report, without a display."""
    lines = [
        line
        for label, sentence in result.report_.lines()
        for line in textwrap.wrap(f"{label}: {sentence}", 135, subsequent_indent="    ")
    ]
    text_height = LINE_HEIGHT * (len(lines) + 3)
    height = PANELS_HEIGHT + text_height
    figure = Figure(figsize=(11, height))
    margins = {
        "left": 0.07,
        "right": 0.96,
        "top": 1 - 0.75 / height,
        "bottom": text_height / height,
    }
    axes = figure.subplots(2, 2, height_ratios=(4.4, 2.6), gridspec_kw=margins)
    _draw_specimen(axes[0, 0], np.abs(result.specimen_), result.pixel_size_, "Magnitude")
    _draw_specimen(axes[0, 1], np.angle(result.specimen_), result.pixel_size_, "Phase (rad)")
    _draw_pupil(axes[1, 0], result.pupil_)
    _draw_leds(axes[1, 1], result.leds_, result.brightness_)
    figure.suptitle(title, y=1 - 0.15 / height, parse_math=False)
    for index, line in enumerate(lines):
        bottom = LINE_HEIGHT * (len(lines) - index - 0.4) / height
        text = figure.text(0.03, bottom, line, size=9.5, parse_math=False)
        if index == 0:
            text.set(weight="bold", color=COLOURS.get(result.report_.verdict, "black"))
    return figure


def _draw_specimen(ax: Axes, values: HostArray, pixel_size: float, title: str) -> None:
    height, width = 1e6 * pixel_size * np.array(values.shape)
    low, high = np.percentile(values, [0.5, 99.5])
    artist = ax.imshow(values, cmap="gray", vmin=low, vmax=high, extent=(0, width, height, 0))
    ax.set(title=title, xlabel="\N{MICRO SIGN}m")
    ax.figure.colorbar(artist, shrink=0.8)


def _draw_pupil(ax: Axes, pupil: HostArray) -> None:
    phase = np.ma.masked_array(np.angle(pupil), np.abs(pupil) < 0.5)
    limit = max(float(np.abs(phase).max()), LEAST_PHASE_RANGE)
    artist = ax.imshow(phase, cmap="coolwarm", vmin=-limit, vmax=limit)
    ax.set(title="Pupil's phase (rad)", xticks=[], yticks=[])
    ax.figure.colorbar(artist, shrink=0.8)


def _draw_leds(ax: Axes, leds: HostArray, brightness: HostArray) -> None:
    rows, columns = 1e3 * leds.T
    is_used = np.isfinite(brightness)
    size = min(60, 8000 / len(leds))
    artist = ax.scatter(columns[is_used], rows[is_used], size, brightness[is_used], vmin=0)
    ax.scatter(columns[~is_used], rows[~is_used], size, color="gray", marker="x")
    ax.set(title="LEDs (mm) and their brightness", aspect=1)
    ax.invert_yaxis()
    ax.figure.colorbar(artist, shrink=0.8)
