"""`magpie demo`: a microscope's file with no settings, and then the paper's problem."""

import argparse
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from matplotlib.figure import Figure, SubFigure

from ..datasets import make_instrument_scan, make_scan
from ..estimators import MAGPIE, RPIE, LBFGSRetriever
from ..io.files import check_writable
from ..metrics import magnitude_error
from ..pipeline import reconstruct
from ..plotting import plot_convergence, plot_object, plot_probe
from ..scan import DataWarning, Scan
from . import log
from .outputs import is_our_picture, save_picture

BARE: dict[str, Any] = {"xticks": [], "yticks": []}
DEARER = 4  # an iteration of L-BFGS costs at least so many epochs of the others


def _write_hyperspy(scan: Scan, path: Path) -> None:
    """As 4D-STEM software saves a raster: frames, axes and a voltage, but no probe and no turn."""
    assert scan.geometry and scan.geometry.pixel_size
    side, pixel = round(len(scan) ** 0.5), 1e9 * scan.geometry.pixel_size[0]
    step, frequency = scan.positions[1, 1] * pixel, 1 / (scan.frame_shape[0] * pixel)
    with h5py.File(path, "w") as file:
        signal = file.create_group("Experiments/scan")
        signal["data"] = np.reshape(scan.frames, (side, side, *scan.frame_shape))
        for k, (scale, unit) in enumerate([(step, "nm")] * 2 + [(frequency, "1/nm")] * 2):
            signal.create_group(f"axis-{k}").attrs.update(scale=scale, units=unit)
        signal.create_group("metadata/Acquisition_instrument/TEM").attrs["beam_energy"] = 200


def _from_a_file(figure: SubFigure) -> None:
    scan, truth = make_instrument_scan("atoms", frame_size=48, random_state=4)
    print("1. An electron microscope's file, with no probe, and turned by an unknown angle.\n")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # that the turn is unknown
        _write_hyperspy(scan, path := Path(folder, "crystal.hspy"))
        model = reconstruct(path)
    error = truth.error(model, outline=6)  # without the broadest features, as the report's is
    print(f"{model.report_}\nThe error against the simulation's truth is {error:.2f}.")

    pattern, magnitude, phase, probe, words = figure.subplots(1, 5)
    pattern.imshow(np.sqrt(scan.frames[len(scan) // 2]), cmap="gray")
    pattern.set(title=f"One of {len(scan)} frames", **BARE)
    plot_object(model, (magnitude, phase), remove_ramp=True)
    plot_probe(model, probe)
    lines = [f"Verdict: {model.report_.verdict}", model.report_.evidence[0]]
    lines += [x.sentence for x in model.report_.findings if x.code == "mapped_positions"]
    words.text(0, 0.95, "\n\n".join(textwrap.fill(line, 36) for line in lines), va="top")
    words.set_axis_off()
    figure.suptitle("reconstruct('crystal.hspy')", weight="bold")


def _from_the_paper(figure: SubFigure, epochs: int) -> None:
    scan, truth = make_scan(random_state=0)
    models = {"L-BFGS": LBFGSRetriever(), "rPIE": RPIE(), "MAGPIE": MAGPIE()}
    for model in models.values():  # compile off the clock, and before the table begins
        model.set_params(max_iter=1, tol=0, random_state=0).fit(scan)
    print(f"\n2. The paper's problem: {len(scan)} noisy frames of a 512 x 512 object.\n")
    print(f"{'solver':8} {'epochs':>6} {'seconds':>8} {'residual':>9} {'error':>7}", flush=True)
    for name, model in models.items():
        count = -(-epochs // DEARER) if name == "L-BFGS" else epochs
        history = model.set_params(max_iter=count).fit(scan).history_
        error = magnitude_error(model.reconstruction_, truth)
        figures = f"{sum(history['time']):8.2f} {history['residual'][-1]:9.3g} {error:7.1f}"
        print(f"{name:8} {model.n_iter_:6d} {figures}", flush=True)

    grid = figure.add_gridspec(2, 5, width_ratios=[1, 1, 1, 1, 1.1])
    images = {"Truth": truth} | {name: model.reconstruction_ for name, model in models.items()}
    for column, (name, image) in enumerate(images.items()):
        image = image * np.exp(1j * np.angle(np.vdot(image, truth)))
        panels = (("magnitude", np.abs(image), 1), ("phase", np.angle(image), np.pi / 2))
        for row, (part, values, top) in enumerate(panels):
            ax = figure.add_subplot(grid[row, column], title=f"{name}: {part}", **BARE)
            ax.imshow(values, cmap="gray", vmin=0, vmax=top)
    plot_convergence(models, figure.add_subplot(grid[:, 4]), key="residual")
    figure.suptitle("The paper's problem, with the probe known", weight="bold")


def run(options: argparse.Namespace) -> None:
    replaces = bool(options.overwrite) or is_our_picture(options.output, "magpie_demo")
    check_writable(options.output, overwrite=replaces)
    figure = Figure(figsize=(15, 9.4), layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=[1, 1.9])
    top, bottom = map(figure.add_subfigure, (rows[0], rows[1]))
    _from_a_file(top)
    _from_the_paper(bottom, options.max_iter)
    save_picture(figure, options.output, "magpie_demo", dpi=90)
    log.info(f"\nWrote {options.output}")
