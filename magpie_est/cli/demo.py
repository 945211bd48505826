"""`magpie demo`."""

import argparse

import numpy as np
from matplotlib.figure import Figure

from ..datasets import make_scan
from ..estimators import MAGPIE, RPIE, LBFGSRetriever
from ..io.files import check_writable
from ..metrics import magnitude_error
from ..plotting import plot_convergence
from . import log
from .outputs import is_our_picture, save_picture


def run(options: argparse.Namespace) -> None:
    replaces = bool(options.overwrite) or is_our_picture(options.output, "magpie_demo")
    check_writable(options.output, overwrite=replaces)
    scan, truth = make_scan(random_state=0)
    models = {"L-BFGS": LBFGSRetriever(), "rPIE": RPIE(), "MAGPIE": MAGPIE()}
    for model in models.values():  # compile off the clock, and before the table begins
        model.set_params(max_iter=1, tol=0, random_state=0).fit(scan)
    print(f"Simulated {len(scan)} noisy frames of a 512 x 512 object.\n")
    print(f"{'solver':8} {'epochs':>6} {'seconds':>8} {'residual':>9} {'error':>7}", flush=True)
    for name, model in models.items():
        history = model.set_params(max_iter=options.max_iter).fit(scan).history_
        error = magnitude_error(model.reconstruction_, truth)
        figures = f"{sum(history['time']):8.2f} {history['residual'][-1]:9.3g} {error:7.1f}"
        print(f"{name:8} {model.n_iter_:6d} {figures}", flush=True)

    figure = Figure(figsize=(15, 6), layout="constrained")
    grid = figure.add_gridspec(2, 5, width_ratios=[1, 1, 1, 1, 1.1])
    images = {"Truth": truth} | {name: model.reconstruction_ for name, model in models.items()}
    for column, (name, image) in enumerate(images.items()):
        image = image * np.exp(1j * np.angle(np.vdot(image, truth)))
        panels = (("magnitude", np.abs(image), 1), ("phase", np.angle(image), np.pi / 2))
        for row, (part, values, top) in enumerate(panels):
            ax = figure.add_subplot(
                grid[row, column], title=f"{name}: {part}", xticks=[], yticks=[]
            )
            ax.imshow(values, cmap="gray", vmin=0, vmax=top)
    plot_convergence(models, figure.add_subplot(grid[:, 4]), key="residual")
    save_picture(figure, options.output, "magpie_demo", dpi=90)
    log.info(f"\nWrote {options.output}")
