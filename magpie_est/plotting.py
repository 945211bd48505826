"""Pictures of a fitted estimator. Each function draws on axes that you pass, or on new ones."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from .arrays import HostArray, to_host
from .metrics import lit_area, remove_phase_ramp

__all__ = ["plot_convergence", "plot_object", "plot_probe", "plot_summary"]

UNITS = (("pm", 1e-12), ("nm", 1e-9), ("\N{MICRO SIGN}m", 1e-6), ("mm", 1e-3))


def _new_axes(count: int) -> list[Axes]:
    import matplotlib.pyplot as plt

    _, axes = plt.subplots(1, count, figsize=(5 * count, 4.2), layout="constrained", squeeze=False)
    return list(axes[0])


def _scale_bar(ax: Axes, width: int, pixel: float | None) -> None:
    """A bar of 1, 2 or 5 units, about a fifth of the image; in pixels if their size is unknown."""
    target = max(width / 5, 1) * (pixel or 1)
    decade = 10 ** math.floor(math.log10(target))
    length = max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= target)
    unit, size = "px", 1.0
    if pixel:
        unit, size = next((u for u in reversed(UNITS) if u[1] <= 1.001 * length), UNITS[0])
    label = f"{length / size:g} {unit}"
    ax.add_artist(
        AnchoredSizeBar(
            ax.transData,
            length / (pixel or 1),
            label,
            "lower right",
            pad=0.5,
            sep=3,
            size_vertical=width / 150,
        )
    )


def _show(ax: Axes, model: Any, image: HostArray, title: str, **style: Any) -> Any:
    pitch = model.geometry_ and model.geometry_.pixel_size
    artist = ax.imshow(image, aspect=pitch[0] / pitch[1] if pitch else 1, **style)
    ax.set(title=title, xticks=[], yticks=[])
    _scale_bar(ax, image.shape[1], pitch[1] if pitch else None)
    return artist


def plot_object(
    model: Any, axes: Sequence[Axes] | None = None, *, remove_ramp: bool = False
) -> Any:
    """The magnitude and the phase, cropped to the lit area.

    Parameters
    ----------
    model : fitted estimator
    axes : two Axes, optional
    remove_ramp : bool, default False
        Apply `magpie_est.metrics.remove_phase_ramp` first.

    Returns
    -------
    The two axes.
    """
    axes = _new_axes(2) if axes is None else axes
    lit, image = lit_area(model), to_host(model.reconstruction_)
    rows, columns = (np.flatnonzero(lit.any(axis=axis)) for axis in (1, 0))
    box = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    lit, image = lit[box], image[box]
    if remove_ramp:
        image = remove_phase_ramp(image, lit)
    # The global phase is arbitrary; centring it keeps the picture from wrapping.
    phase = np.angle(image * np.exp(-1j * np.angle(image[lit].sum())))
    for ax, values, title in zip(
        axes, (np.abs(image), phase), ("Magnitude", "Phase (rad)"), strict=True
    ):
        low, high = np.percentile(values[lit], [1, 99])
        ax.figure.colorbar(
            _show(ax, model, values, title, cmap="gray", vmin=low, vmax=high), shrink=0.8
        )
    return axes


def plot_probe(model: Any, ax: Axes | None = None) -> Axes:
    """The probe's modes side by side, with magnitude as brightness and phase as hue."""
    ax = ax or _new_axes(1)[0]
    modes = to_host(model._fitted_state().probe)
    power = (np.abs(modes) ** 2).sum(axis=(1, 2))
    strip = np.hstack([mode / (np.abs(mode).max() or 1) for mode in modes])
    hue = np.angle(strip) / (2 * np.pi) % 1
    colours = hsv_to_rgb(
        np.stack([hue, np.full(hue.shape, 0.7), np.abs(strip).clip(0, 1)], axis=-1)
    )
    shares = ", ".join(f"{share:.0%}" for share in power / power.sum())
    _show(ax, model, colours, "Probe" if len(modes) == 1 else f"Probe modes: {shares}")
    return ax


def plot_convergence(models: Any, ax: Axes | None = None, *, key: str = "misfit") -> Axes:
    """A column of `history_` against the epoch, on log-log axes, with the final value circled.

    Parameters
    ----------
    models : fitted estimator, or dict from labels to them
    ax : Axes, optional
    key : {"misfit", "residual", "criterion"}, default "misfit"

    Returns
    -------
    Axes
    """
    ax = ax or _new_axes(1)[0]
    labelled = models if isinstance(models, Mapping) else {type(models).__name__: models}
    lines = []
    for model in labelled.values():
        model._fitted_state()
        values, exact = np.array(model.history_[key]), np.array(model.history_["exact"])
        epochs = np.arange(1, len(values) + 1)
        # A sweep's own estimates run higher than exact values, so no line joins the two.
        curve = exact if exact.all() else ~exact
        lines += ax.loglog(epochs[curve], values[curve])
        ax.plot(epochs[-1], values[-1], "o", fillstyle="none", color=lines[-1].get_color())
    ax.set(xlabel="Epoch", ylabel=key.capitalize(), title="Convergence")
    # Labels are set afterwards: Matplotlib 3.9 drops those that start with an underscore.
    for text, label in zip(ax.legend(lines, [" "] * len(lines)).get_texts(), labelled, strict=True):
        text.set(text=str(label), parse_math=False)
    return ax


def plot_summary(model: Any, *, title: str = "", remove_ramp: bool = False) -> Figure:
    """Magnitude, phase, probe and convergence in one figure, which needs no display."""
    figure = Figure(figsize=(11, 9), layout="constrained")
    (magnitude, phase), (probe, convergence) = figure.subplots(2, 2, height_ratios=[3, 2])
    plot_object(model, (magnitude, phase), remove_ramp=remove_ramp)
    plot_probe(model, probe)
    plot_convergence(model, convergence)
    figure.suptitle(title, parse_math=False)
    return figure
