"""The first-generation EMPAD detector: headerless .raw files, and the .xml that describes one."""

import math
import re
from pathlib import Path
from xml.etree import ElementTree

from ...probes import electron_wavelength
from ..files import FileError
from ..recording import UNKNOWN_ORIENTATION, Recording, Records, Request

SIDE, PITCH = 128, 150e-6
STORED_ROWS = (130, 128)  # raw frames end in two rows of metadata; processed ones may not
MAX_XML_BYTES, MAX_XML_DEPTH = 2**20, 16


def _frames(path: Path, count: int) -> Records | None:
    """The file as `count` frames, if that is its size."""
    for rows in STORED_ROWS:
        if count > 0 and path.stat().st_size == count * rows * SIDE * 4:
            return Records(
                path.resolve(), (count, SIDE, SIDE), "<f4", footer=(rows - SIDE) * SIDE * 4
            )
    return None


def read(request: Request) -> Recording:
    path, grid = request.path, None
    counts = [path.stat().st_size // (rows * SIDE * 4) for rows in STORED_ROWS]
    if name := re.search(r"x(\d+)_y(\d+)", path.stem):
        grid = int(name[2]), int(name[1])
        counts = [math.prod(grid)]
    elif request.n_frames:
        counts = [request.n_frames]
    for frames in filter(None, (_frames(path, count) for count in counts)):
        recording = Recording("EMPAD", frames, grid=grid, caveats=[UNKNOWN_ORIENTATION])
        if grid is None and (side := math.isqrt(frames.shape[0])) ** 2 == frames.shape[0]:
            recording.grid, recording.grid_is_guessed = (side, side), True
        return recording
    raise FileError(
        "its size is not that of the scan's 128 x 128 EMPAD frames. It is truncated, or its name "
        "lacks the scan's shape, as in scan_x256_y128.raw."
    )


def _number(element: ElementTree.Element, *tags: str) -> float | None:
    for tag in tags:
        if (text := next(element.iterfind(f".//{tag}"), ElementTree.Element("")).text) is not None:
            first = re.sub(r"^\s*[(\[]|, .*", "", text).replace("None", "0")  # of [x, y]
            try:
                return value if 0 < (value := float(first)) < math.inf else None
            except ValueError:
                raise FileError(f"its <{tag}> is {text!r}, not a number. Correct it.") from None
    return None


def _check_depth(root: ElementTree.Element) -> None:
    level = [root]
    for _ in range(MAX_XML_DEPTH):
        level = [child for element in level for child in element]
    if level:
        raise FileError(f"this is no EMPAD description: it is nested over {MAX_XML_DEPTH} deep.")


def read_xml(request: Request) -> Recording:
    text = request.path.read_bytes() if request.path.stat().st_size < MAX_XML_BYTES else b""
    # Entities can blow a small file up to any size, and the detector writes none.
    root = (
        ElementTree.fromstring(text)
        if text and b"<!ENTITY" not in text.replace(b"\0", b"")
        else None
    )
    if root is None or (named := root.find("raw_file")) is None:
        raise FileError("this is no EMPAD description: it names no raw_file.")
    _check_depth(root)
    raw = request.path.with_name(Path(named.get("filename", "?").replace("\\", "/")).name)
    if not raw.is_file():
        raise FileError(f"its frames are in {raw.name}, which is missing. Put that file beside it.")
    settings = sorted(root.iter("scan_parameters"), key=lambda x: x.get("mode") != "acquire")
    for place, tag in (*((x, "scan_resolution") for x in settings), (root, "pix")):
        rows, columns = (int(_number(place, f"{tag}_{axis}") or 0) for axis in "yx")
        if frames := _frames(raw, rows * columns):
            break
    else:
        if frames := _frames(raw, int(_number(root, "count") or 0)):
            return Recording("EMPAD", frames, caveats=[UNKNOWN_ORIENTATION])
        raise FileError(f"the size of {raw.name} fits none of its scans. Copy that file again.")
    recording = Recording("EMPAD", frames, grid=(rows, columns), caveats=[UNKNOWN_ORIENTATION])
    if voltage := _number(root, "high_voltage", "source.get_voltage"):
        recording.wavelength = electron_wavelength(voltage)
    if angle := _number(root, "calibrated_diffraction_angle"):
        recording.distance, recording.detector_pixel = PITCH / angle, PITCH
    elif distance := _number(root, "nominal_camera_length", "optics.get_cameralength"):
        recording.distance, recording.detector_pixel = distance, PITCH
        recording.caveats.append(
            "The camera length is the nominal one. If you know it, pass pixel_size."
        )
    # The field of view is that of the scan as it was set, so `scan_size` is in it already.
    if width := _number(root, "full_scan_field_of_view/x", "optics.get_full_scan_field_of_view"):
        recording.scan_step = width / (_number(root, "scale_factor") or 1) / max(rows, columns)
    return recording
