"""The pipeline up to one of its stages, so that a test pays for no later one, and some samples."""

import numpy as np
from scipy import ndimage

from magpie_est import datasets
from magpie_est.physics.propagation import fresnel_transfer, propagate
from magpie_est.pipeline import cleaning, modelling, starting
from magpie_est.pipeline.inputs import open_scan
from magpie_est.pipeline.job import Job
from magpie_est.pipeline.options import sort_overrides
from tests.faults import SIDE, Experiment, beam


def cleaned(source, **overrides):
    """The job after the first stage. The overrides are those of `reconstruct`."""
    options = sort_overrides(source, {"n_jobs": 1} | overrides)
    return cleaning.clean(Job.of(open_scan(source, options), options))


def started(source, **overrides):
    return starting.find_start(cleaned(source, **overrides))


def planned(source, **overrides):
    """The plan that grows from the stored probe and positions, with no search for a start."""
    return modelling.grow_model(cleaned(source, **overrides))


def findings(job):
    """The figures of each finding, by its code."""
    return {finding.code: finding.figures for finding in job.record.findings}


def raster(count, step, corner=8.0):
    return corner + step * np.indices((count, count)).reshape(2, -1).T


def expose_each(e, beams):
    """Expose an experiment with a beam of its own for each frame."""
    pairs = zip(beams, e.true, strict=True)
    frames = [datasets.simulate(e.truth, probe, [at]).frames[0] for probe, at in pairs]
    return e.expose(np.fft.fftshift(frames, axes=(1, 2)))


def deflected(probe, detector_pixels):
    """The beam, tilted so that it meets the detector so many rows and columns further on."""
    turns = np.tensordot(detector_pixels, np.indices((SIDE, SIDE)), 1) / SIDE
    return (probe * np.exp(2j * np.pi * turns)).astype(np.complex64)


def atoms():
    """An experiment on a pure phase with a few dense features, which tell it from its twin."""
    e = Experiment()
    density = ndimage.gaussian_filter(1.0 * (e.rng.random(e.truth.shape) < 0.015), 1.4)
    e.truth = np.exp(6j * density).astype(np.complex64)
    return e


def crystal(lean=0.0, layers=12, gap=4.0, deflection=(0, 0)):
    """Columns that move by `lean` pixels between layers that are `gap` square pixels apart."""
    e, pixels = Experiment(), np.indices((112, 112))
    e.true = e.given = np.indices((14, 14)).reshape(2, -1).T * 3.0 + 12

    def layer(shift):
        offsets = (pixels - np.reshape([0, shift], (2, 1, 1)) + 6.5) % 13 - 6.5
        return np.exp(0.12j * np.exp(-np.sum(offsets**2, axis=0) / 5))

    waves, transfer = deflected(beam(15), deflection), fresnel_transfer((SIDE, SIDE), (1, 1), gap)
    for k in range(layers):
        windows = np.lib.stride_tricks.sliding_window_view(layer(k * lean), (SIDE, SIDE))
        waves = propagate(waves * windows[*e.true.astype(int).T], transfer)
    e.truth, e.probe = layer(0) ** layers, None
    e.expose(np.fft.fftshift(abs(np.fft.fft2(waves)) ** 2, axes=(1, 2)))
    return e
