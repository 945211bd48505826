"""Pictures of a scan or a fit. Each function draws on axes that you pass, or on new ones."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from numbers import Number
from typing import Any, Literal, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm, hsv_to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from scipy.ndimage import binary_fill_holes

from .arrays import HostArray, on_their_device, running_on, to_host
from .beam.picture import plot_beam
from .estimators import Retriever
from .estimators.fitted import checked, refines_probe, state_of
from .image.calibrated import Reference, on_zero_turns, prepared_view
from .image.view import box_around
from .look import plot_first_look
from .metrics import RingCorrelation
from .phase import binned, for_display, without_broad_features
from .report import COLOURS
from .scan import Scan, access
from .scan.access import ELECTRON_WAVELENGTH
from .scan.geometry import unit_for
from .scan.overview import as_seen
from .scan.sample import read_frames

__all__ = [
    "plot_beam",
    "plot_convergence",
    "plot_first_look",
    "plot_frc",
    "plot_object",
    "plot_probe",
    "plot_scan",
    "plot_slices",
    "plot_summary",
    "plot_weights",
]

MOST_SLICES = 4
MOST_SHARES = 3  # of the probe's modes, in a title
MODES_IN_A_ROW = 3
MOST_PIXELS = 1200  # along a side of a summary's panel, which is drawn with far fewer
BROAD = 0.25  # of the window: the rms width of the blur that holds an image's broadest features
FRAME_RANGE = 1e6  # from the brightest pixel of a frame to where its scale becomes linear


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
        unit, size = unit_for(length)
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


def _show(ax: Axes, model: Retriever, image: HostArray, title: str, **style: Any) -> Any:
    pitch = model.geometry_ and model.geometry_.pixel_size
    artist = ax.imshow(image, aspect=pitch[0] / pitch[1] if pitch else 1, **style)
    ax.set(title=title, xticks=[], yticks=[])
    _scale_bar(ax, np.ptp(artist.get_extent()[:2]), pitch[1] if pitch else None)
    return artist


def _doubts_broad_features(model: Retriever) -> bool:
    """Whether the report objects to the broadest features, or leaves them out of its error."""
    report, geometry = getattr(model, "report_", None), model.geometry_
    if report is None or report.error is None:
        return False
    is_electrons = geometry and geometry.wavelength and geometry.wavelength < ELECTRON_WAVELENGTH
    return bool(
        "broad_features" in report.codes or is_electrons or (geometry and geometry.near_field)
    )


def _length_in_words(pixels: float, pitch: tuple[float, float] | None) -> str:
    if pitch is None:
        return f"{pixels:.0f} px"
    unit, size = unit_for(pixels * max(pitch) / 3)
    return f"{pixels * max(pitch) / size:.0f} {unit}"


class _Picture(NamedTuple):
    """The lit part of an image, as it is drawn."""

    magnitude: HostArray
    phase: HostArray
    lit: HostArray
    extent: HostArray  # in the pixels of the calibrated image
    titles: tuple[str, str]


def _picture(
    model: Retriever,
    *,
    unwrap: bool,
    broad_features: bool | None,
    most_pixels: float = math.inf,
    **calibration: Any,
) -> _Picture:
    """`calibration` holds the keywords of `calibrated_image`."""
    view, region = prepared_view(model, **calibration)
    box = box_around(view.lit)
    view = view.cut(box)
    wave = view.wave
    binning = min(int(max(wave.shape) / most_pixels) + 1, *wave.shape)
    lit = binned(view.lit, binning) > 0
    wave = binned(np.abs(wave), binning) * np.exp(1j * np.angle(binned(wave, binning)))
    if broad_features is None:
        broad_features = region is not None or not _doubts_broad_features(model)
    left_out = ""
    if not broad_features:
        window = min(state_of(model).probe.shape[1:])
        wave = without_broad_features(wave, lit, BROAD * window / binning)
        left_out = f"\nwithout features over {_length_in_words(window, view.pixel_size)}"
    phase, done = for_display(wave, lit, unwrap=unwrap, centre=region is None)
    if region is not None:
        phase = on_zero_turns(phase, binned(region[box], binning) > 0)
        done = ["0 in the reference", *done]
    elif calibration["remove_ramp"] or calibration["reference"] is not None:
        done = ["ramp removed", *done]
    about_magnitude = "Magnitude" if region is None else "Magnitude, 1 in the reference"
    titles = about_magnitude + left_out, ", ".join(["Phase (rad)", *done]) + left_out
    top, left = box[0].start - 0.5, box[1].start - 0.5
    height, width = binning * np.array(lit.shape)
    return _Picture(
        np.abs(wave), phase, lit, np.array([left, left + width, top + height, top]), titles
    )


def _draw_picture(model: Retriever, picture: _Picture, axes: Sequence[Axes]) -> None:
    is_hidden = ~binary_fill_holes(picture.lit)  # there the image is only the fit's start
    panels = picture.magnitude, picture.phase
    for ax, values, title in zip(axes, panels, picture.titles, strict=True):
        low, high = np.percentile(values[picture.lit], [1, 99])
        if high - low < 1e-4 * abs(high):  # a magnitude that was held has only rounding to show
            low, high = 0, 2 * high
        style = {"cmap": "gray", "vmin": low, "vmax": high, "extent": picture.extent}
        artist = _show(ax, model, np.ma.masked_array(values, is_hidden), title, **style)
        ax.figure.colorbar(artist, shrink=0.8)


def plot_object(
    model: Retriever,
    axes: Sequence[Axes] | None = None,
    *,
    remove_ramp: bool = False,
    unwrap: bool = False,
    reference: Reference = None,
    scan_axes: bool = False,
    scanned_area: bool = False,
    broad_features: bool | None = None,
) -> Any:
    """The magnitude and the phase, in the lit area. The titles say what was done to them.

    Parameters
    ----------
    model : fitted estimator
    axes : two Axes, optional
    remove_ramp : bool, default False
        Remove the phase's ramp.
    unwrap : bool, default False
        Unwrap the phase, if that is safe.
    reference, scan_axes, scanned_area
        As in `magpie_est.calibrated_image`, whose pixels are the coordinates of the axes.
    broad_features : bool, optional
        Whether to show what is broader than the probe's window. By default it is left out if the
        report does not trust it and there is no reference.

    Returns
    -------
    The two axes.
    """
    picture = _picture(
        model,
        unwrap=unwrap,
        broad_features=broad_features,
        remove_ramp=remove_ramp,
        reference=reference,
        scan_axes=scan_axes,
        scanned_area=scanned_area,
    )
    axes = _new_axes(2) if axes is None else axes
    _draw_picture(model, picture, axes)
    return axes


def plot_probe(model: Retriever, ax: Axes | None = None) -> Axes:
    """The probe's modes side by side, with magnitude as brightness and phase as hue."""
    modes = to_host(state_of(model).probe)
    ax = ax or _new_axes(1)[0]
    power = (np.abs(modes) ** 2).sum(axis=(1, 2))
    n_rows = math.ceil(len(modes) / MODES_IN_A_ROW)
    n_columns = math.ceil(len(modes) / n_rows)
    tiles = [mode / (np.abs(mode).max() or 1) for mode in modes]
    tiles += [np.zeros_like(modes[0])] * (n_rows * n_columns - len(modes))
    strip = np.block([tiles[row * n_columns :][:n_columns] for row in range(n_rows)])
    hue = np.angle(strip) / (2 * np.pi) % 1
    colours = hsv_to_rgb(
        np.stack([hue, np.full(hue.shape, 0.7), np.abs(strip).clip(0, 1)], axis=-1)
    )
    shares = [f"{share:.0%}" for share in power / power.sum()]
    listed = ", ".join([*shares[:MOST_SHARES], *["..."] * (len(shares) > MOST_SHARES)])
    _show(ax, model, colours, "Probe" if len(modes) == 1 else f"Probe modes: {listed}")
    return ax


def plot_scan(scan: Scan, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """A scan before any fit: the counts at each position, the mean frame and the middle frame.

    Frames are drawn on a logarithmic scale, with the beam in the middle and masked pixels left
    blank. A streamed scan is read once.

    Parameters
    ----------
    scan : Scan
    axes : three Axes, optional

    Returns
    -------
    The three axes.
    """
    if not isinstance(scan, Scan):
        raise TypeError(
            f"scan must be a Scan; got {type(scan).__name__}. Call load_scan or Scan for one, or "
            "plot_summary for a fitted estimator."
        )
    with running_on(scan):
        statistics = access.statistics(scan)
        middle = read_frames(scan, access.middle_frames(scan, 1))
    counts_ax, *frame_axes = axes = _new_axes(3) if axes is None else axes

    rows, columns = scan.positions.T
    size = min(60, 20000 / len(scan))
    dots = counts_ax.scatter(columns, rows, size, statistics.totals, linewidths=0)
    counts_ax.set(title="Counts", xlabel="Column (px)", ylabel="Row (px)", aspect=1)
    counts_ax.yaxis.set_inverted(True)
    counts_ax.figure.colorbar(dots, shrink=0.8)

    number = scan.frame_numbers[middle.indices[0]]
    frames = {
        "Mean frame": (statistics.mean_frame, statistics.n_valid > 0),
        f"Frame {number}": (middle.counts[0], middle.valid[0]),
    }
    for ax, (title, (counts, valid)) in zip(frame_axes, frames.items(), strict=True):
        brightest = float(counts.max()) or 1.0
        dimmest = float(counts[counts > 0].min(initial=brightest / 10))
        scale = SymLogNorm(max(dimmest, brightest / FRAME_RANGE), vmin=0, vmax=brightest)
        frame = np.ma.masked_array(as_seen(scan, counts), ~as_seen(scan, valid))
        ax.figure.colorbar(ax.imshow(frame, norm=scale), shrink=0.8)
        ax.set(title=title)
    return axes


Models = Retriever | Sequence[Retriever] | Mapping[Any, Retriever]


def _labelled(models: Models) -> list[tuple[str, Retriever]]:
    """Each model with its label: its key, or else its class and the settings that differ."""
    if isinstance(models, Mapping):
        return [(str(label), checked(model)) for label, model in models.items()]
    listed = [checked(x) for x in (models if isinstance(models, list | tuple) else [models])]
    settings = [
        {name: x for name, x in model.get_params().items() if isinstance(x, Number | str | None)}
        for model in listed
    ]

    def label(model: Retriever, own: dict[str, Any]) -> str:
        differing = [
            f"{name}={value}"
            for name, value in own.items()
            if any(other.get(name, value) != value for other in settings)
        ]
        return ", ".join([type(model).__name__, *differing])

    return [(label(model, own), model) for model, own in zip(listed, settings, strict=True)]


def _curve(model: Retriever, key: str, against: str) -> tuple[HostArray, HostArray, HostArray]:
    """The abscissae and the values of the epochs that have one, and which of them a line joins."""
    state_of(model)
    history = model.history_
    if key not in history:
        tracking = "fit with callback=metrics.ErrorTracker(truth)"
        raise ValueError(
            f"history_ has {', '.join(history)}, but no {key!r}. For the error, {tracking}."
        )
    values, exact = np.array(history[key], float), np.array(history["exact"])
    places = np.cumsum(history["time"]) if against == "time" else np.arange(1, len(values) + 1)
    # A sweep's own estimates run higher than exact values, so no line joins the two.
    is_joined = exact if exact.all() else ~exact
    if key == "error":
        is_joined = np.ones(len(values), bool)
    is_known = ~np.isnan(values)
    return places[is_known], values[is_known], is_joined[is_known]


def plot_convergence(
    models: Models,
    ax: Axes | None = None,
    *,
    key: str = "misfit",
    against: Literal["epoch", "time"] = "epoch",
) -> Axes:
    """A column of `history_` on log-log axes, with the final value circled.

    Parameters
    ----------
    models : fitted estimator, list of them, or dict from labels to them
    ax : Axes, optional
    key : {"misfit", "residual", "criterion", "error"}, default "misfit"
        The last is the error against a known truth, of a fit whose `callback` was a
        `magpie_est.metrics.ErrorTracker`.
    against : {"epoch", "time"}, default "epoch"
        The time is that of the epochs alone, without the set-up and the callback.

    Returns
    -------
    Axes
    """
    if against not in ("epoch", "time"):
        raise ValueError(f"against must be 'epoch' or 'time'; got {against!r}.")
    curves = [(label, _curve(model, key, against)) for label, model in _labelled(models)]
    ax = ax or _new_axes(1)[0]
    lines = []
    for _, (places, values, is_joined) in curves:
        lines += ax.loglog(places[is_joined], values[is_joined])
        ax.plot(places[-1], values[-1], "o", fillstyle="none", color=lines[-1].get_color())
    for axis in (ax.xaxis, ax.yaxis):  # plain numbers, which are also far quicker to draw
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    if np.ptp(np.log10(ax.get_ylim())) < 1.2:
        ax.yaxis.set_major_locator(MaxNLocator(5))
    if against == "time" and np.ptp(np.log10(ax.get_xlim())) < 2.5:  # decades are too few
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.set(
        xlabel="Time (s)" if against == "time" else "Epoch",
        ylabel=key.capitalize(),
        title="Convergence",
    )
    # Labels are set afterwards: Matplotlib 3.9 drops those that start with an underscore.
    texts = ax.legend(lines, [" "] * len(lines)).get_texts()
    for text, (label, _) in zip(texts, curves, strict=True):
        text.set(text=label, parse_math=False)
    return ax


def _stored_curve(model: Retriever) -> RingCorrelation | None:
    report = getattr(model, "report_", None)
    if report is None or report.frc_resolution is None:
        return None
    curve = {name: np.array(values) for name, values in report.figures["frc_curve"].items()}
    return RingCorrelation(**curve, resolution=report.frc_resolution)


def plot_frc(source: Any, ax: Axes | None = None) -> Axes:
    """The Fourier ring correlation, its half-bit threshold, and the resolution where they cross.

    Parameters
    ----------
    source : result of `reconstruct`, or RingCorrelation
        The frequencies are in reciprocal lengths if the result knows its pixel size.
    ax : Axes, optional

    Returns
    -------
    Axes
    """
    curve = source if isinstance(source, RingCorrelation) else _stored_curve(source)
    if curve is None:
        raise ValueError(
            "This model has no ring correlation. Plot that of estimate_resolution(model, scan)."
        )
    geometry = getattr(source, "geometry_", None)
    pixel, unit = 1.0, "px"
    if geometry and geometry.pixel_size:
        unit, size = unit_for(100 * max(geometry.pixel_size))
        pixel = max(geometry.pixel_size) / size
    ax = ax or _new_axes(1)[0]
    ax.plot(curve.frequency / pixel, curve.correlation, label="Two halves")
    ax.plot(
        curve.frequency / pixel, curve.threshold, "--", color="gray", label="Half-bit threshold"
    )
    if not (curve.correlation >= curve.threshold).any():
        title = "Ring correlation: always below"
    elif not curve.crosses:
        title = "Ring correlation: never crosses"
    else:
        title = f"Ring correlation: {curve.resolution * pixel:.3g} {unit}"
        ax.axvline(0.5 / curve.resolution / pixel, color="black", linewidth=0.6)
    ax.set(xlabel=f"Spatial frequency (1/{unit})", ylabel="Correlation", title=title)
    ax.set(xlim=(0, 0.5 / pixel), ylim=(0, 1.05))
    ax.legend(loc="lower left", fontsize="small")
    return ax


def plot_slices(model: Retriever, axes: Sequence[Axes] | None = None) -> Any:
    """The phase of evenly chosen slices, and on the last of `axes` a section through the depth."""
    state = state_of(model)
    axes = _new_axes(min(len(state.slice_spacing), MOST_SLICES - 1) + 2) if axes is None else axes
    view, _ = prepared_view(model, remove_ramp=refines_probe(model))
    view = view.cut(box_around(view.lit))
    phases = np.array([for_display(x, view.lit, unwrap=False)[0] for x in view.slices])
    low, high = np.percentile(phases[:, view.lit], [0.5, 99.5])
    style = {"cmap": "gray", "vmin": low, "vmax": high}
    chosen = np.linspace(0, len(phases) - 1, len(axes) - 1).round().astype(int)
    for ax, index in zip(axes, chosen, strict=False):
        _show(ax, model, phases[index], f"Slice {index + 1} of {len(phases)}", **style)
    middle = np.arange(phases.shape[1] // 3, 2 * phases.shape[1] // 3 + 1)
    row = middle[phases[:, middle].std(axis=2).sum(axis=0).argmax()]
    axes[0].axhline(row, color="C1", linewidth=0.6)
    axes[-1].imshow(phases[:, row], aspect="auto", **style)
    axes[-1].set(title="Depth, along the line", xticks=[], yticks=[0, len(phases) - 1])
    axes[-1].set_yticklabels(["1", str(len(phases))])
    return axes


def plot_weights(model: Retriever, axes: Sequence[Axes] | None = None) -> Any:
    """Each probe variation's weight over the scan, one to an axes."""
    state = state_of(model)
    if state.weights is None:
        raise ValueError("This fit has no probe variations. Set n_probe_variations.")
    axes = _new_axes(state.weights.shape[1]) if axes is None else axes
    size = min(60, 8000 / len(state.positions))
    for j, (ax, weights) in enumerate(zip(axes, state.weights.T, strict=False)):
        # A weight's phase is arbitrary, so show the direction in which it varies most.
        values = np.real(weights * np.exp(-0.5j * np.angle(np.sum(weights**2))))
        rows, columns = state.positions.T
        ax.scatter(columns, rows, size, values, cmap="coolwarm", vmin=-2, vmax=2)
        ax.set(title=f"Weight of variation {j + 1}", xticks=[], yticks=[], aspect=1)
        ax.invert_yaxis()
    return axes


def _report_lines(model: Retriever) -> list[str]:
    report = getattr(model, "report_", None)
    return [
        line
        for label, sentence in (report.lines() if report else [])
        for line in textwrap.wrap(f"{label}: {sentence}", 135, subsequent_indent="    ")
    ]


@on_their_device
def plot_summary(
    model: Retriever,
    *,
    title: str = "",
    remove_ramp: bool | None = None,
    reference: Reference = None,
    scan_axes: bool = False,
    scanned_area: bool = False,
    broad_features: bool | None = None,
) -> Figure:
    """The object, the probe, the convergence, and any resolution and verdict, without a display.

    The phase is unwrapped where that is safe. Unless `remove_ramp` says otherwise, it loses its
    ramp if the probe was refined, since the data then leave that ramp open. The other keywords
    are those of `plot_object`.
    """
    picture = _picture(
        model,
        unwrap=True,
        broad_features=broad_features,
        most_pixels=MOST_PIXELS,
        remove_ramp=refines_probe(model) if remove_ramp is None else remove_ramp,
        reference=reference,
        scan_axes=scan_axes,
        scanned_area=scanned_area,
    )
    state, lines = state_of(model), _report_lines(model)
    extras: list[tuple[Any, int]] = []
    if state.slice_spacing:
        extras.append((plot_slices, min(len(state.slice_spacing) + 1, MOST_SLICES) + 1))
    if state.weights is not None:
        extras.append((plot_weights, min(state.weights.shape[1], MOST_SLICES)))
    # Fixed margins, in inches: a layout engine would draw everything twice.
    heights, bottom = [4.4, *[2.3] * len(extras), 2.6], 0.6 + 0.19 * len(lines)
    height = sum(heights) + 0.45 * len(extras) + 1.35 + bottom
    figure = Figure(figsize=(11, height))
    rows = figure.add_gridspec(
        len(heights), height_ratios=heights, left=0.03, right=0.96, hspace=0.45 / np.mean(heights)
    )
    rows.update(top=1 - 0.9 / height, bottom=bottom / height)

    def row(index: int, count: int, gap: float = 0.1) -> list[Axes]:
        return list(rows[index].subgridspec(1, count, wspace=gap).subplots(squeeze=False)[0])

    _draw_picture(model, picture, row(0, 2))
    for index, (plot, count) in enumerate(extras, start=1):
        plot(model, row(index, count))
    last_row: list[Any] = [plot_probe, plot_convergence]
    if _stored_curve(model):
        last_row.append(plot_frc)
    for plot, ax in zip(last_row, row(-1, len(last_row), 0.4), strict=True):
        plot(model, ax)
    figure.suptitle(title, y=1 - 0.15 / height, parse_math=False)
    for index, line in enumerate(lines):
        style: dict[str, Any] = {
            "weight": "bold",
            "color": COLOURS.get(model.report_.verdict, "black"),
        }
        place = 0.03, (0.19 * (len(lines) - index) - 0.08) / height
        figure.text(*place, line, size=9.5, parse_math=False, **({} if index else style))
    return figure
