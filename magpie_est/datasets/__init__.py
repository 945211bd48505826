"""Simulated experiments that need no download, and the paper's own inputs."""

from ..probes import zone_plate
from ..scan.canvas import raster_positions
from .instruments import make_instrument_scan
from .objects import circuit_object, photo_object
from .paper import load_paper_inputs
from .pillar import make_pillar_series
from .simulation import make_scan, poisson_noise, simulate, spiral_positions

__all__ = [
    "circuit_object",
    "load_paper_inputs",
    "make_instrument_scan",
    "make_pillar_series",
    "make_scan",
    "photo_object",
    "poisson_noise",
    "raster_positions",
    "simulate",
    "spiral_positions",
    "zone_plate",
]
