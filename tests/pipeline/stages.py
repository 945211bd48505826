"""Running the pipeline up to one of its stages, so that a test pays for no later one."""

import numpy as np
from scipy import ndimage

from magpie_est import datasets
from magpie_est.pipeline import cleaning, modelling, starting
from magpie_est.pipeline.inputs import open_scan
from magpie_est.pipeline.job import Job
from magpie_est.pipeline.options import sort_overrides
from tests.faults import SIDE, Experiment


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
    frames = [datasets.simulate(e.truth, beam, [at]).frames[0] for beam, at in pairs]
    return e.expose(np.fft.fftshift(frames, axes=(1, 2)))


def deflected(beam, detector_pixels):
    """The beam, tilted so that it meets the detector so many rows and columns further on."""
    turns = np.tensordot(detector_pixels, np.indices((SIDE, SIDE)), 1) / SIDE
    return (beam * np.exp(2j * np.pi * turns)).astype(np.complex64)


def atoms():
    """An experiment on a pure phase with a few dense features, which tell it from its twin."""
    e = Experiment()
    density = ndimage.gaussian_filter(1.0 * (e.rng.random(e.truth.shape) < 0.015), 1.4)
    e.truth = np.exp(6j * density).astype(np.complex64)
    return e
