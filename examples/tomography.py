"""From the scans of a simulated pillar to a tomographic slice, and to a stack of energies.

It needs scikit-image, and takes a few minutes. Run it again to reuse the results in the folder.

    python examples/tomography.py FOLDER
"""

import sys
from pathlib import Path

import h5py
import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage, optimize
from skimage.transform import iradon

from magpie_est import datasets
from magpie_est.cli import main

ANGLES, ENERGIES = 3.0 * np.arange(60), np.linspace(7900, 8100, 10)
PIXEL = 20e-9  # of the truth


def stack_of(scans, folder, prefix, *flags):
    """Write the scans, run the command on them, and open its stack."""
    files = [folder / f"{prefix}_{k:02}.npz" for k in range(len(scans))]
    for file, scan in zip(files, scans, strict=True):
        lengths = {"pixel_size": scan.geometry.pixel_size, "wavelength": scan.geometry.wavelength}
        np.savez(file, data=scan.frames, positions=scan.positions, probe=scan.probe, **lengths)
    path = folder / f"{prefix}.nx"
    options = "-o", folder / "results", "--hand-on", "--effort=quick", "--resume", "--quiet"
    if main([str(word) for word in ("reconstruct", *files, *options, "--stack", path, *flags)]):
        raise SystemExit("The command has failed.")
    return h5py.File(path)


def part_of(truth, corner, shape, step=1.0):
    return ndimage.affine_transform(truth, (step, step), corner, shape, mode="nearest")


def corner_of(image, truth, step=1.0):
    """Where in the truth the image lies, by least squares."""

    def misses(corner):
        return (part_of(truth, corner, image.shape, step) - image).ravel()

    middle = (np.array(truth.shape) - step * np.array(image.shape)) / 2
    starts = [middle + np.array([down, 0]) for down in range(-6, 7, 2)]
    return optimize.least_squares(misses, min(starts, key=lambda x: np.sum(misses(x) ** 2))).x


def tomography(folder):
    scans, truth = datasets.make_pillar_series(angles=ANGLES, random_state=0)
    np.savetxt(folder / "angles.txt", ANGLES)
    with stack_of(scans, folder, "pillar", "--angles", folder / "angles.txt") as file:
        phase = file["entry/data/data"][()].astype(float)
    corners = np.array([corner_of(*pair) for pair in zip(phase, truth.phase, strict=True)])
    # A sinusoid across and a constant down only move the whole volume.
    terms = np.c_[np.cos(np.radians(ANGLES)), np.sin(np.radians(ANGLES))]
    axis = truth.phase.shape[2] // 2 - phase.shape[2] // 2
    across = axis + terms @ np.linalg.lstsq(terms, corners[:, 1] - axis)[0]
    ideal = np.c_[np.full(len(ANGLES), corners[:, 0].mean()), across]
    left = np.sqrt(np.mean((corners - ideal) ** 2, axis=0))
    print(f"Misalignment: {left[0]:.3f} pixels rms down, and {left[1]:.3f} across")

    true = np.array([part_of(*x, phase.shape[1:]) for x in zip(truth.phase, ideal, strict=True)])
    air = phase[np.abs(true) < 1e-3]
    print(f"Air: {air.std():.4f} radians rms, and at most {np.abs(air).max():.4f}")

    row, width = len(phase[0]) // 2, phase.shape[2]
    sideways, along = np.linalg.lstsq(terms, across - axis)[0]
    corner = ideal[0, 0] + row, axis - along, axis + sideways
    exact = ndimage.affine_transform(truth.volume, np.ones(3), corner, (1, width, width))[0]
    ours, best = (iradon(x[:, row].T, ANGLES) for x in (phase, true))
    ratio = np.linalg.norm(ours - exact) / np.linalg.norm(best - exact)
    print(f"The slice's error over that from the true projections: {ratio:.2f}")
    print(f"That error is {np.linalg.norm(best - exact) / np.linalg.norm(exact):.1%} of the slice")

    figure = Figure(figsize=(12, 3.4), layout="constrained")
    panels = {
        "A projection": phase[0],
        "A sinogram": phase[:, row],
        "Its slice": ours,
        "From the true projections": best,
    }
    for ax, (title, image) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        ax.imshow(image, cmap="gray_r")
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig(folder / "tomography.png", dpi=80)


def spectroscopy(folder):
    scans, truth = datasets.make_pillar_series(energies=ENERGIES, random_state=0)
    with stack_of(scans, folder, "edge") as file:
        density, phase = (file["entry/data"][name][()] for name in ("optical_density", "phase"))
        step = file["entry/data/x"][1] / PIXEL
    corner = corner_of(phase.mean(axis=0, dtype=float), truth.phase.mean(axis=0), step)
    true = np.array([part_of(x, corner, density.shape[1:], step) for x in truth.optical_density])
    inside, air = true[0] > true[0].max() / 2, true[0] < 1e-4
    errors = density[:, inside].mean(axis=1) / true[:, inside].mean(axis=1) - 1
    print(f"The pillar's optical density is off by at most {np.abs(errors).max():.2%}")
    print(f"That of the air is at most {np.abs(density[:, air].mean(axis=1)).max():.4f}")
    print(f"A single pixel is off by {(density - true).std():.4f} rms")


if __name__ == "__main__":
    (folder := Path(sys.argv[1])).mkdir(exist_ok=True)
    spectroscopy(folder)
    tomography(folder)
