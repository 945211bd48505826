"""Simulate 10 nm of strontium titanate with abTEM, for the manual and the `crystal` benchmark.

abTEM is under the GPL and is no dependency: install it in an environment of its own.

python examples/simulate_crystal.py crystal.npz [--tilt MRAD MRAD]
"""

import argparse

import abtem
import ase
import numpy as np

CELL, CELLS_WIDE, CELLS_DEEP = 3.905, 4, 26  # angstroms, then counts
VOLTAGE, MILLIRADIANS, DEFOCUS = 300e3, 22, -80  # in abTEM's sign: the focus is upstream
SIDE, STEPS, STEP_PIXELS, ELECTRONS = 96, 16, 3, 1e6

parser = argparse.ArgumentParser(usage=__doc__)
parser.add_argument("output")
parser.add_argument("--tilt", type=float, nargs=2, default=(0, 0), help="of the beam, as abTEM's")
options = parser.parse_args()

places = [(0, 0, 0), (0.5, 0.5, 0.5), (0.5, 0.5, 0), (0.5, 0, 0.5), (0, 0.5, 0.5)]
unit = ase.Atoms("SrTiO3", scaled_positions=places, cell=[CELL] * 3, pbc=True)
vibrating = abtem.parametrizations.LobatoParametrization(
    sigmas=dict.fromkeys(["Sr", "Ti", "O"], 0.1)
)
potential = abtem.Potential(
    unit * (CELLS_WIDE, CELLS_WIDE, CELLS_DEEP),
    gpts=2 * SIDE,
    slice_thickness=CELL / 2,
    parametrization=vibrating,
).build(lazy=False)

pixel = CELL * CELLS_WIDE / SIDE
positions = STEP_PIXELS * np.indices((STEPS, STEPS)).reshape(2, -1).T
positions += np.random.default_rng(0).integers(0, 2, positions.shape)
beam = abtem.Probe(
    energy=VOLTAGE, semiangle_cutoff=MILLIRADIANS, defocus=DEFOCUS, tilt=tuple(options.tilt)
)
waves = beam.multislice(
    potential, scan=abtem.CustomScan((positions + SIDE / 2) * pixel), lazy=False
)
middle = slice(SIDE // 2, SIDE + SIDE // 2)
frames = np.fft.fftshift(np.abs(np.fft.fft2(waves.array)) ** 2, axes=(1, 2))[:, middle, middle]
counts = np.random.default_rng(0).poisson(frames * ELECTRONS / frames.sum(axis=(1, 2)).mean())

phase = abtem.core.energy.energy2sigma(VOLTAGE) * potential.array.sum(axis=0)
spectrum = np.fft.fftshift(np.fft.fft2(phase))[middle, middle] / 4
np.savez(
    options.output,
    data=counts.astype(np.float32),
    positions=positions,
    wavelength=abtem.core.energy.energy2wavelength(VOLTAGE) * 1e-10,
    pixel_size=pixel * 1e-10,
    projected_phase=np.fft.ifft2(np.fft.ifftshift(spectrum)).real,  # of one period, from (0, 0)
)
