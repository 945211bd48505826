"""The arguments of the command line. Imports nothing heavy, so that --help is quick."""

import argparse
import difflib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from ..version import __version__

PAIR: dict[str, Any] = {"type": lambda text: _numbers(text, float), "metavar": "M[,M]"}
FLAG: dict[str, Any] = {"action": "store_const", "const": True}
SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
METRES: dict[str, Any] = {"type": float, "metavar": "M"}
FILE: dict[str, Any] = {"type": Path, "metavar": "FILE"}


class _Output(argparse.Action):
    """Stores a path, and whether it ended in a slash, which a `Path` forgets."""

    def __call__(self, parser: Any, options: Any, text: Any, flag: str | None = None) -> None:
        options.output = Path(text)
        options.output_is_folder = text.endswith(("/", os.sep))


def _numbers(text: str, kind: type) -> Any:
    """One number, two separated by a comma, or "auto"."""
    try:
        values = tuple(kind(part) for part in text.split(",")) if text != "auto" else (text,)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or a pair such as 3,4"
        ) from None
    return values[0] if len(values) == 1 else values


def _number_or_file(text: str) -> float | Path:
    try:
        return float(text)
    except ValueError:
        return Path(text)


def _slice(text: str) -> slice:
    if not (match := re.fullmatch(r"(-?\d+)?:(-?\d+)?", text)):
        raise argparse.ArgumentTypeError(f"{text!r} must be START:STOP, such as 2: or 0:4096")
    return slice(*(end and int(end) for end in match.groups()))


def _reference(text: str) -> str | tuple[slice, slice] | Path:
    """The word auto, a box, or the file of a mask."""
    if text == "auto":
        return text
    if Path(text).is_file():
        return Path(text)
    if not re.fullmatch(r"[-\d]*:[-\d]*,[-\d]*:[-\d]*", text):
        raise argparse.ArgumentTypeError(
            f"{text!r} must be auto, the rows and columns of a box such as 10:30,5:20, or a file"
        )
    return _region(text)


def _region(text: str) -> tuple[slice, slice]:
    if text.count(",") != 1:
        raise argparse.ArgumentTypeError(f"{text!r} must be rows and columns, such as 10:50,20:60")
    rows, columns = text.split(",")
    return _slice(rows), _slice(columns)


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
    "positions": {**FILE, "help": "a table with columns y and x, a .npy file or a result"},
    "position_unit": {"metavar": "UNIT", "help": "px, m, mm, um, nm or angstrom"},
    "position_columns": {
        "type": lambda text: tuple(text.split(",")),
        "metavar": "Y,X",
        "help": "the table's columns of y and x, by name or by number from 1",
    },
    "scan_shape": {
        "type": lambda text: _numbers(text, int),
        "metavar": "NY,NX",
        "help": "of a raster whose frames are stored one after another",
    },
    "scan_step": {**PAIR, "help": "the step of a raster stored without positions"},
    "scan_number": {"metavar": "N", "help": "the scan to take from a SPEC file of positions"},
    "frames": {
        "type": _slice,
        "metavar": "START:STOP",
        "help": "the file's frames that belong to the scan, counted from 0",
    },
    "flyback": {"type": int, "metavar": "N", "help": "frames to drop after each row"},
    "scan_region": {
        "type": _region,
        "metavar": "Y0:Y1,X0:X1",
        "help": "the rows and columns of a raster to keep, counted from 0",
    },
    "scan_rotation": {
        "type": float,
        "metavar": "DEGREES",
        "help": "turn the positions anticlockwise onto the detector's axes (default: on evidence)",
    },
    "scan_mirror": {**FLAG, "help": "mirror the positions' columns before --scan-rotation"},
    "probe": {**FILE, "help": "a .npy file, or an earlier result"},
    "valid": {**FILE, "help": "a .npy or TIFF file, non-zero at good pixels"},
    "dark": {**FILE, "help": "a .npy or TIFF file to subtract"},
    "flat_field": {**FILE, "help": "a .npy or TIFF image of an even light, to divide by"},
    "wavelength": METRES,
    "energy": {"type": float, "metavar": "EV", "help": "of the photons"},
    "voltage": {"type": float, "metavar": "V", "help": "of the electrons"},
    "distance": {**METRES, "help": "from the sample to the detector"},
    "detector_pixel": PAIR,
    "pixel_size": {**PAIR, "help": "of the object"},
    "semi_angle": {
        "type": float,
        "metavar": "RAD",
        "help": "of the beam: calibrate the detector by the bright-field disc",
    },
    "near_field": {**SWITCH, "help": "the frames are Fresnel images"},
    "focus_distance": {**METRES, "help": "from the focus of a cone beam to the sample"},
    "surface_tilt": {
        **PAIR,
        "metavar": "RAD[,RAD]",
        "help": "from the detector's axis to the sample's normal, towards rows and columns",
    },
    "position_axes": {
        "choices": ("stage", "laboratory"),
        "help": "positions are along a tilted surface, or across the beam",
    },
    "crystal_tilt": {**PAIR, "metavar": "RAD,RAD", "help": "of its columns (default: on evidence)"},
    "spectrum": {**FILE, "help": "rows of a wavelength and its share"},
    "point_spread": {
        "type": _number_or_file,
        "metavar": "WIDTH|FILE",
        "help": "of the detector: rms pixels, a kernel or an MTF (default: on evidence)",
    },
    "oversampling": {
        "type": int,
        "metavar": "N",
        "help": "for a beam that is wider than the window (default: on evidence)",
    },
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
        "help": "incoherent modes (default: on evidence)",
    },
    "refine_positions": {**SWITCH, "help": "correct the positions (default: yes)"},
    "refine_gains": {**SWITCH, "help": "fit a gain to each frame (default: yes)"},
    "refine_background": {**SWITCH, "help": "fit a background (default: yes)"},
    "restrain": {**SWITCH, "help": "shrink positions and gains by their noise (default: yes)"},
    "n_probe_variations": {"type": int, "metavar": "N", "help": "for a beam that drifts"},
    "n_slices": {"type": int, "metavar": "N", "help": "layers of a thick sample"},
    "slice_spacing": {**PAIR, "metavar": "M[,M...]", "help": "between them"},
    "noise_model": {"choices": ("amplitude", "poisson"), "help": "(default: on evidence)"},
    "object_constraint": {
        "choices": ("phase", "absorbing", "none"),
        "help": "magnitude 1, at most 1, or free (default: on evidence)",
    },
    "coarse_correction": {"choices": ("auto", "paper", "gated"), "help": "(default: auto)"},
    "whole_object": {**SWITCH, "help": "a coarsest level over the whole object (default: yes)"},
    "max_iter": {"type": int, "metavar": "N", "help": "the most epochs in all (default: 500)"},
    "tol": {**PAIR, "metavar": "T", "help": "0 runs every epoch (default: auto)"},
    "batch_size": {"type": int, "metavar": "N", "help": "overlapping minibatches, for a GPU"},
    "n_jobs": {"type": int, "metavar": "N", "help": "threads (default: all cores, up to 8)"},
    "memory_budget": {"type": float, "metavar": "BYTES", "help": "for streamed frames and batches"},
    "random_state": {"type": int, "metavar": "SEED", "help": "(default: 0)"},
}


# Options of reconstruct itself.
PREPARING: dict[str, dict[str, Any]] = {
    "effort": {
        "choices": ("quick", "standard", "best"),
        "help": "quick for feedback, or best for a paper's figure (default: standard)",
    },
    "skip": {
        "nargs": "+",
        "choices": ("detector", "frames", "probe", "geometry", "grid", "all"),
        "metavar": "STEP",
        "help": "corrections to leave out: detector, frames, probe, geometry, grid or all",
    },
    "descan": {**FLAG, "help": "take out a beam's movement across the detector with the scan"},
    "detector_gain": {
        "type": float,
        "metavar": "G",
        "help": "what one photon or electron counts (default: estimated)",
    },
    "read_noise": {
        "type": float,
        "metavar": "RMS",
        "help": "of a dark pixel, in the frames' unit (default: estimated)",
    },
    "orientation": {
        "metavar": "CASE",
        "help": "in place of calibration: auto, or a case such as --orientation=-x+y",
    },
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
    "start": {**FILE, "help": "start from this result's object, probe and positions"},
    "calibration": {**FILE, "help": "try this result's probe, turn and step first"},
    "device": {"help": "cpu (the default), cuda[:N] for CuPy, jax[:DEVICE] or torch:DEVICE"},
}
RUNNING: dict[str, dict[str, Any]] = {
    "output": {
        "action": _Output,
        "metavar": "FILE",
        "help": "the result (default: NAME_magpie.h5), or a folder for several",
    },
    "overwrite": {**FLAG, "help": "replace an earlier result and its pictures"},
    "join": {
        **FILE,
        "nargs": "*",
        "help": "fit all the files as one: scans that overlap, each with its own flux and offset",
    },
    "hand_on": {**FLAG, "help": "give each trustworthy scan's probe and calibration to the next"},
    "n_workers": {
        "type": int,
        "default": 1,
        "metavar": "N",
        "help": "scans to fit side by side, each in a process; -1 is all cores (default: 1)",
    },
    "stack": {**FILE, "help": "also write the series on one grid, as a NeXus file"},
    "angles": {**FILE, "help": "the scans' angles in degrees, for a stack of NXtomo projections"},
    "json": {**FLAG, "help": "print the reports as JSON, and all else on standard error"},
    "strict": {**FLAG, "help": "exit with 3 if a verdict is doubtful, and with 4 if one failed"},
    "resume": {**FLAG, "help": "continue from the output file, if it exists"},
    "follow": {**FLAG, "help": "reconstruct while the file or folder is still growing"},
    "idle": {
        "type": float,
        "default": 30.0,
        "metavar": "SECONDS",
        "help": "with --follow, take the scan as ended after so long without a frame (default: 30)",
    },
    "checkpoint_every": {
        "type": float,
        "default": 60.0,
        "metavar": "SECONDS",
        "help": "(default: 60)",
    },
    "tiff": {**FLAG, "help": "also write magnitude and phase as a TIFF file"},
    "remove_ramp": {**FLAG, "help": "take the phase ramp off the TIFF file"},
    "unwrap": {**FLAG, "help": "write the TIFF file with its phase unwrapped"},
    "reference": {
        "type": _reference,
        "metavar": "REGION",
        "help": "an empty region, to get magnitude 1 and phase 0: auto, a box such as 10:30,5:20, "
        "or a .npy or TIFF mask",
    },
    "scan_axes": {**FLAG, "help": "turn the picture and the TIFF file back into the scan's axes"},
    "scanned_area": {**FLAG, "help": "cut them to the area that the beam's centre went over"},
    "broad_features": {**SWITCH, "help": "show them in the picture (default: if they are trusted)"},
    "export_probe": {**FLAG, "help": "also write the probe as a TIFF file"},
    "frc": {**FLAG, "help": "also measure the resolution by two whole, separate fits"},
    "quiet": {**FLAG, "help": "print warnings and errors only"},
    "keep_bad_frames": {**FLAG, "help": "the same as --skip frames"},
    "mpi": {**FLAG, "help": "share the fit among the ranks of mpiexec"},
}
OPTIONS = RUNNING | LOADING | PREPARING | FITTING
# For --help. What is left over comes last.
GROUPS = {
    "most often needed (all lengths are in metres)": "output overwrite effort positions "
    "scan_step crop",
    "the instrument, where the file does not say": "energy voltage wavelength distance "
    "detector_pixel pixel_size semi_angle near_field focus_distance",
    "what is written": "tiff unwrap remove_ramp reference scan_axes scanned_area "
    "broad_features export_probe frc json strict quiet",
    "series, and long or live runs": "stack angles n_workers hand_on calibration join resume "
    "start follow idle checkpoint_every",
    "frames and their positions": "frames flyback scan_shape scan_number position_unit "
    "position_columns scan_region scan_rotation scan_mirror datasets parameters orientation",
    "the detector": "valid dark flat_field center dc binning detector_gain read_noise "
    "point_spread descan",
    "the beam and the sample": "probe convergence zone_plate defocus spectrum oversampling "
    "surface_tilt position_axes crystal_tilt",
    "the machine": "device n_jobs mpi lazy memory_budget batch_size max_object_pixels",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        known = [_flag(name) for name in OPTIONS]
        unknown = re.match(r"unrecognized arguments: .*?(--[\w-]+)", message)
        close = difflib.get_close_matches(unknown[1], known, n=1) if unknown else []
        hint = f"Did you mean {close[0]}?" if close else "See --help."
        self.exit(2, f"{self.prog}: error: {message}. {hint}\n")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def as_flags(message: str) -> str:
    """Add the flags for the Python arguments that a message asks for."""
    cures = " ".join(re.findall(r"(?:[Pp]ass|lacks|with|needs|[Rr]aise|[Ss]et|try) .*", message))
    options = [*LOADING, *(name for name in FITTING if "_" in name)]
    words = {name: name for name in options} | {"frames": "frames="}  # too common a word
    names = [n for n, word in words.items() if re.search(rf"(?<![\w/'-]){word}(?![\w/'])", cures)]
    return f"{message} [{', '.join(map(_flag, names))}]" if names else message


def given(options: argparse.Namespace, table: dict[str, Any]) -> dict[str, Any]:
    """The options of `table` that the user set."""
    values = {name: value for name in table if (value := getattr(options, name)) is not None}
    return values | ({"datasets": dict(values["datasets"])} if "datasets" in values else {})


def changed(options: argparse.Namespace, **changes: Any) -> argparse.Namespace:
    return argparse.Namespace(**(vars(options) | changes))


def _add_options(parser: argparse.ArgumentParser, table: dict[str, dict[str, Any]]) -> None:
    left = dict(table)
    for title, names in (GROUPS | {"overruling the automatic choices": " ".join(table)}).items():
        group = parser.add_argument_group(title)
        for name in filter(left.__contains__, names.split()):
            group.add_argument(*["-o"] * (name == "output"), _flag(name), **left.pop(name))


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    options = (parser := build_parser()).parse_args(arguments)
    if options.command == "reconstruct":
        options.files += options.join or []
        if not options.files:
            parser.error("the following arguments are required: FILE")
        if options.join is None and len(options.files) > 1 and (options.follow or options.mpi):
            parser.error(f"--{'mpi' if options.mpi else 'follow'} takes one scan at a time")
        if options.angles and not options.stack:
            parser.error("--angles goes with --stack FILE")
        if options.stack and (options.join is not None or len(options.files) < 2):
            parser.error("--stack needs several scans that are not joined")
        if options.join is not None and options.follow:
            parser.error("--follow takes one file, so leave out --join")
    return options


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="magpie", description="Ptychographic phase retrieval.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, operand: str, purpose: str) -> argparse.ArgumentParser:
        usage = f"magpie {name} {operand}[options]"
        # An abbreviation that works today could become ambiguous with the next new flag.
        child = commands.add_parser(
            name, usage=usage, help=purpose, description=purpose, allow_abbrev=False
        )
        child.add_argument("--debug", action="store_true", help="show a traceback on errors")
        return child

    purpose = "Turn each scan into a result, a picture and a verdict. Most files need no option."
    reconstruct = command("reconstruct", "FILE [FILE ...] ", purpose)
    reconstruct.add_argument("files", **FILE, nargs="*")
    _add_options(reconstruct, OPTIONS)
    purpose = "Put stored results on one grid, for tomography or spectroscopy."
    stack = command("stack", "RESULT [RESULT ...] -o FILE ", purpose)
    stack.add_argument("files", type=Path, metavar="RESULT", nargs="+")
    stack.add_argument("-o", "--output", **FILE, required=True, help="the NeXus file")
    stack.add_argument("--overwrite", **FLAG, help="replace an earlier stack")
    for name in ("angles", "reference"):
        stack.add_argument(_flag(name), **RUNNING[name])
    info = command("info", "FILE ", "Say what a scan or a result holds, and what looks wrong.")
    info.add_argument("file", type=Path)
    info.add_argument(
        "--picture", **FILE, help="draw a scan without any fit, or a result's beam, into a .png"
    )
    info.add_argument("--methods", **FLAG, help="print a result's methods paragraph instead")
    _add_options(info, LOADING)
    demo = command("demo", "", "Reconstruct a simulated microscope's file, then the paper's scan.")
    demo.add_argument("-o", "--output", **FILE, default=Path("magpie_demo.png"), help="the figure")
    demo.add_argument("--overwrite", **FLAG, help="replace a file that is not an earlier figure")
    demo.add_argument("--max-iter", type=int, default=300, metavar="N", help="(default: 300)")
    command("doctor", "", "Print this machine's versions, and check and time each of its engines.")
    return parser
