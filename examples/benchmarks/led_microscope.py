"""Fourier ptychography: simulations against their truth, and a measured file against PtyLab.

    python led_microscope.py [FILE --ptylab PYTHON]

PYTHON is the interpreter of an environment that has PtyLab. Times are CPU seconds on one thread,
after the file is read and the compiled engine is loaded.
"""

import argparse
import logging
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

REPEATS = 3
FAULTS = {"defocus": 30e-6, "array_shift": (1e-3, -0.6e-3)}
SIMULATIONS = {
    "defocus and shift": FAULTS,
    "and a turn, scatter and uneven LEDs": FAULTS
    | {"array_turn": 0.03, "led_scatter": 3e-4, "brightness_spread": 0.2},
    "defocus and shift, 300 photons": FAULTS | {"photons": 300},
    "defocus and shift, 30 photons": FAULTS | {"photons": 30},
}


def simulate() -> None:
    from scipy.signal import resample

    from magpie_est import fourier

    for name, faults in SIMULATIONS.items():
        correlations, verdicts = [], []
        for seed in range(100, 105):
            stack, truth = fourier.make_stack(**faults, random_state=seed)
            result = fourier.reconstruct(stack)
            side = len(truth.specimen)
            specimen = resample(resample(result.specimen_, side, axis=0), side, axis=1)
            pair = np.abs([specimen.ravel(), truth.specimen.ravel()])
            correlations.append(np.corrcoef(pair)[0, 1])
            verdicts.append(result.report_.verdict)
        print(f"{name}: {min(correlations):.3f} to {max(correlations):.3f}", *verdicts)


def edge_width(specimen: np.ndarray, field: float) -> float:
    """The magnitude's contrast over its steep slopes, in metres. Smaller is sharper."""
    magnitude = np.abs(specimen)
    slopes = np.hypot(*np.gradient(magnitude, field / len(magnitude)))
    low, high = np.percentile(magnitude, [10, 90])
    return (high - low) / np.percentile(slopes, 95)


def run_ptylab(file: Path, n_iterations: int, output: Path) -> None:
    import PtyLab

    logging.disable(logging.WARNING)
    data, settings = PtyLab.ExperimentalData(str(file), "FPM"), PtyLab.Params()
    settings.positionOrder, settings.probeBoundary = "NA", True
    fit = PtyLab.Reconstruction(data, settings)
    fit.initializeObjectProbe()
    engine = PtyLab.Engines.qNewton(fit, data, settings, PtyLab.DummyMonitor())
    engine.numIterations = n_iterations
    start = time.process_time()
    engine.reconstruct()
    seconds = time.process_time() - start
    specimen = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(np.squeeze(fit.object))))
    np.savez(output, specimen=specimen, seconds=seconds)


def compare(file: Path, python: str) -> None:
    from magpie_est import fourier

    stack = fourier.load_stack(file)
    field = stack.images.shape[1] * stack.pixel_size
    fourier.reconstruct(stack)
    times = []
    for _ in range(REPEATS):
        start = time.process_time()
        result = fourier.reconstruct(stack)
        times.append(time.process_time() - start)
    print(f"ours: {np.median(times):.2f} s, edges {edge_width(result.specimen_, field):.3g} m")
    for count in (15, 50):
        with tempfile.TemporaryDirectory() as folder:
            output = Path(folder, "fit.npz")
            command = [python, __file__, str(file), "--as-ptylab", str(count), str(output)]
            subprocess.run(command, check=True, capture_output=True)
            with np.load(output) as theirs:
                seconds, width = theirs["seconds"], edge_width(theirs["specimen"], field)
        print(f"PtyLab, {count} iterations: {seconds:.2f} s, edges {width:.3g} m")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, nargs="?")
    parser.add_argument("--ptylab", default="python")
    parser.add_argument("--as-ptylab", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.as_ptylab:
        run_ptylab(options.file, int(options.as_ptylab[0]), Path(options.as_ptylab[1]))
    elif options.file:
        compare(options.file, options.ptylab)
    else:
        simulate()
