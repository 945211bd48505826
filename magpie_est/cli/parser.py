"""The arguments of the command line. Imports nothing heavy, so that --help is quick."""

import argparse
import re
from pathlib import Path
from typing import Any

from .. import __version__

PAIR: dict[str, Any] = {"type": lambda text: _numbers(text, float), "metavar": "M[,M]"}
FLAG: dict[str, Any] = {"action": "store_const", "const": True}
METRES: dict[str, Any] = {"type": float, "metavar": "M"}
FILE: dict[str, Any] = {"type": Path, "metavar": "FILE"}


def _numbers(text: str, kind: type) -> Any:
    """One number, two separated by a comma, or "auto"."""
    try:
        values = tuple(kind(part) for part in text.split(",")) if text != "auto" else (text,)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or a pair such as 3,4"
        ) from None
    return values[0] if len(values) == 1 else values


def _role(text: str) -> tuple[str, str]:
    role, equals, name = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} must be ROLE=NAME, such as frames=/entry/data")
    return role, name


# Keyword arguments of load_scan. Options that are left out stay None.
LOADING: dict[str, dict[str, Any]] = {
    "datasets": {
        "type": _role,
        "nargs": "+",
        "metavar": "ROLE=NAME",
        "help": "arrays by role: frames, positions, x, y, probe, valid, bad_pixels, dark",
    },
    "parameters": {**FILE, "help": "the second file of a fold_slice or Ptychodus pair"},
    "positions": {**FILE, "help": "a table with columns y and x, or a .npy file"},
    "position_unit": {"metavar": "UNIT", "help": "px, m, mm, um, nm or angstrom"},
    "scan_step": {**PAIR, "help": "the step of a raster stored without positions"},
    "probe": {**FILE, "help": "a .npy file"},
    "valid": {**FILE, "help": "a .npy or TIFF file, non-zero at good pixels"},
    "dark": {**FILE, "help": "a .npy or TIFF file to subtract"},
    "wavelength": METRES,
    "energy": {"type": float, "metavar": "EV", "help": "of the photons"},
    "voltage": {"type": float, "metavar": "V", "help": "of the electrons"},
    "distance": {**METRES, "help": "from the sample to the detector"},
    "detector_pixel": PAIR,
    "pixel_size": {**PAIR, "help": "of the object"},
    "near_field": {**FLAG, "help": "the frames are Fresnel images"},
    "focus_distance": {**METRES, "help": "from the focus of a cone beam to the sample"},
    "dc": {"choices": ("auto", "corner", "center"), "help": "where frames have the beam"},
    "center": {**PAIR, "metavar": "ROW,COL", "help": "the beam's pixel, or auto"},
    "crop": {
        "type": lambda text: _numbers(text, int),
        "metavar": "N[,N]",
        "help": "pixels to keep around the beam",
    },
    "binning": {"type": int, "metavar": "N", "help": "pixels to sum along each axis"},
    "lazy": {
        "action": argparse.BooleanOptionalAction,
        "help": "stream the frames (default: if large)",
    },
    "max_object_pixels": {
        "type": int,
        "metavar": "N",
        "help": "refuse a larger object (default: 2**28)",
    },
}
# Parameters of MAGPIE.
FITTING: dict[str, dict[str, Any]] = {
    "alpha": {**PAIR, "metavar": "A", "help": "regularisation (default: auto)"},
    "levels": {"type": int, "metavar": "N", "help": "coarse grids; 0 is rPIE (default: all)"},
    "momentum": {"type": float, "metavar": "B", "help": "(default: 0.8)"},
    "refine_probe": {"action": argparse.BooleanOptionalAction, "help": "(default: yes)"},
    "n_probe_modes": {
        "type": int,
        "metavar": "N",
        "help": "incoherent modes (default: the probe's)",
    },
    "refine_positions": {**FLAG, "help": "correct the positions"},
    "max_iter": {"type": int, "metavar": "N", "help": "the most epochs in all (default: 500)"},
    "tol": {**PAIR, "metavar": "T", "help": "0 runs every epoch (default: auto)"},
    "batch_size": {"type": int, "metavar": "N", "help": "overlapping minibatches, for a GPU"},
    "n_jobs": {"type": int, "metavar": "N", "help": "threads (default: all cores, up to 8)"},
    "memory_budget": {"type": float, "metavar": "BYTES", "help": "for streamed frames and batches"},
    "random_state": {"type": int, "metavar": "SEED", "help": "(default: 0)"},
}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def as_flags(message: str) -> str:
    """Add the flags for the Python arguments that a message asks for."""
    cures = " ".join(re.findall(r"(?:[Pp]ass|lacks|with|needs|[Rr]aise|[Ss]et) .*", message))
    names = [name for name in LOADING if re.search(rf"(?<![\w/'-]){name}(?![\w/'])", cures)]
    return f"{message} [{', '.join(map(_flag, names))}]" if names else message


def given(options: argparse.Namespace, table: dict[str, Any]) -> dict[str, Any]:
    """The options of `table` that the user set."""
    values = {name: value for name in table if (value := getattr(options, name)) is not None}
    return values | ({"datasets": dict(values["datasets"])} if "datasets" in values else {})


def _add_group(
    parser: argparse.ArgumentParser, title: str, table: dict[str, dict[str, Any]]
) -> None:
    group = parser.add_argument_group(title)
    for name, settings in table.items():
        group.add_argument(_flag(name), **settings)


def _add_reconstruct(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help="the scan")
    parser.add_argument("-o", "--output", **FILE, help="the result (default: NAME_magpie.h5)")
    _add_group(
        parser,
        "output",
        {
            "overwrite": {**FLAG, "help": "replace an earlier result"},
            "resume": {**FLAG, "help": "continue from the output file, if it exists"},
            "checkpoint_every": {
                "type": float,
                "default": 60.0,
                "metavar": "SECONDS",
                "help": "(default: 60)",
            },
            "tiff": {**FLAG, "help": "also write magnitude and phase as a TIFF file"},
            "remove_ramp": {**FLAG, "help": "take the phase ramp off the PNG and the TIFF"},
            "frc": {**FLAG, "help": "estimate the resolution from two half scans"},
            "quiet": {**FLAG, "help": "print warnings and errors only"},
        },
    )
    _add_group(parser, "reading (lengths in metres)", LOADING)
    _add_group(
        parser,
        "preparing",
        {
            "orientation": {
                "metavar": "CASE",
                "help": "auto, or a case such as --orientation=-x+y",
            },
            "keep_bad_frames": {**FLAG, "help": "do not drop blank and absurd frames"},
            "zone_plate": {
                "type": float,
                "nargs": 3,
                "metavar": ("DIAMETER", "OUTER_ZONE", "BEAMSTOP"),
                "help": "start from this zone plate's probe",
            },
            "convergence": {
                "type": float,
                "metavar": "RAD",
                "help": "start from an electron probe of this semi-angle",
            },
            "defocus": {
                **METRES,
                "help": "of either, as --defocus=-5e-9; positive is downstream of the focus",
            },
        },
    )
    _add_group(parser, "fitting", FITTING)
    _add_group(
        parser,
        "hardware",
        {
            "device": {"default": "cpu", "help": "cpu, cuda[:N] for CuPy, or torch:DEVICE"},
            "mpi": {**FLAG, "help": "share the fit among the ranks of mpiexec"},
        },
    )


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="magpie", description="Ptychographic phase retrieval.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        # An abbreviation that works today could become ambiguous with the next new flag.
        child = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        child.add_argument("--debug", action="store_true", help="show a traceback on errors")
        return child

    _add_reconstruct(command("reconstruct", "Turn a scan into a result file and a picture."))
    info = command("info", "Say what a scan or a result holds, and what looks wrong.")
    info.add_argument("file", type=Path)
    _add_group(info, "reading (lengths in metres)", LOADING)
    demo = command("demo", "Simulate a scan, run three solvers and draw their images.")
    demo.add_argument("-o", "--output", **FILE, default=Path("magpie_demo.png"), help="the figure")
    demo.add_argument("--max-iter", type=int, default=300, metavar="N", help="(default: 300)")
    return parser
