"""From a list of results to a stack."""

import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import HostArray
from ..image.calibrated import Reference
from ..image.reference import is_auto
from ..report import TRUSTWORTHY, ImageWarning
from ..scan import DataWarning
from ..series.entries import is_path
from . import projections, spectra
from .members import Member, common_pixel, member_of
from .stack import Stack


def read_angles(angles: Any, count: int) -> HostArray:
    """`count` angles, from numbers or from a text or .npy file."""
    source = f"The angles in {angles}" if is_path(angles) else "The angles"
    try:
        if is_path(angles) and Path(angles).suffix == ".npy":
            angles = np.load(angles, allow_pickle=False)
        elif is_path(angles):
            text = re.sub("#.*", "", Path(angles).read_text(encoding="utf-8-sig"))
            angles = text.replace(",", " ").split()
        degrees = np.array(angles, float)
    except (ValueError, TypeError, EOFError):
        degrees = np.array(np.nan)
    if degrees.ndim != 1 or not np.isfinite(degrees).all():
        raise ValueError(f"{source} must be numbers, in degrees. Begin any heading with #.")
    if len(degrees) != count:
        raise ValueError(
            f"{source} number {len(degrees)}, and the scans {count}. Give one angle for each scan, "
            "in the same order, also for a scan that has failed."
        )
    return degrees


def _warn_of_slips(names: Sequence[str], degrees: HostArray) -> None:
    """Warn of the two slips that give a stack which looks right and reconstructs wrongly."""

    def by_number(name: str) -> list[Any]:
        return [int(x) if k % 2 else x for k, x in enumerate(re.split(r"(\d+)", name))]

    numbered = [by_number(name) for name in names]
    is_one_series = len({tuple(parts[::2]) for parts in numbered}) == 1
    is_monotonic = numbered in (sorted(numbered), sorted(numbered, reverse=True))
    if is_one_series and not is_monotonic:
        message = (
            "The files are not in the order of their numbers. In alphabetical order, 10 comes "
            "before 2. Check that the angles are in the same order as the files."
        )
        warnings.warn(message, DataWarning, stacklevel=3)
    if 1 < np.ptp(degrees) <= 2 * np.pi and len(degrees) > 10:
        message = "The angles span under 7 degrees. If they are radians, convert them to degrees."
        warnings.warn(message, DataWarning, stacklevel=3)


def check_reference(reference: Any, *, has_angles: bool) -> None:
    if has_angles and reference is not None and not is_auto(reference):
        raise ValueError(
            "Projections are levelled on the air at both sides. Leave out the reference."
        )


def _spread(values: Any, places: list[int], count: int, blank: float, dtype: type) -> HostArray:
    """The values of the usable members, with blanks in the places of the others."""
    whole: HostArray = np.full((count, *values[0].shape), blank, dtype)
    for place, value in zip(places, values, strict=True):
        whole[place] = value
    return whole


def _warn_of_flags(members: list[Member]) -> None:
    if flagged := [member for member in members if member.flags]:
        message = (
            f"{len(flagged)} of the stack's {len(members)} images are flagged. "
            f"The first is {flagged[0].name}: {flagged[0].flags[0]}"
        )
        warnings.warn(message, ImageWarning, stacklevel=3)


def make_stack(results: Iterable[Any], *, angles: Any = None, reference: Reference = None) -> Stack:
    """Put a series of results on one grid: aligned, levelled, and cut to the area that they share.

    The grid has the scans' own axes, and the finest of their pixel sizes.

    Parameters
    ----------
    results : iterable
        Paths of results, fitted estimators, or the entries of `reconstruct_series`. One that is
        missing or has failed keeps its place, and is flagged.
    angles : array of shape (n,) or path, optional
        In degrees, about an axis that is vertical in the image. With them, the stack holds
        tomographic projections of the phase, and the sample needs air at both sides. Without
        them, it holds the optical density and the phase of one view, as at several energies.
    reference : (slice, slice) or bool array, optional
        For a stack without angles: an empty region, in the stack's pixels. By default it is found.

    Returns
    -------
    Stack

    Warns
    -----
    ImageWarning
        If any image is flagged, or no empty region is found.
    """
    if is_path(results):
        raise TypeError("results must be a list, such as sorted(Path().glob('*_magpie.h5')).")
    check_reference(reference, has_angles=angles is not None)
    members = [member_of(result, index) for index, result in enumerate(results)]
    names, count = tuple(member.name for member in members), len(members)
    if angles is not None:
        angles = read_angles(angles, count)
        _warn_of_slips(names, angles)
    places = [index for index, member in enumerate(members) if member.view]
    if not places:
        cause = f"{members[0].name}: {members[0].flags[0]}" if members else "The list is empty."
        raise ValueError(f"No result has an image to stack. {cause}")

    usable = [members[index] for index in places]
    views = [member.view for member in usable if member.view]
    waves = [view.wave for view in views]
    pixel_size, steps = common_pixel(views)
    sound = [k for k, x in enumerate(usable) if x.verdict == TRUSTWORTHY] or range(len(usable))
    first = sound[len(sound) // 2]  # which the others are first matched with
    if angles is None:
        waves, corners = spectra.aligned(usable, waves, steps, first)
        region = spectra.shared_reference(waves, reference)
        pairs = [spectra.density_and_phase(*x, region) for x in zip(usable, waves, strict=True)]
        density, phase = (
            _spread(x, places, count, np.nan, np.float32) for x in zip(*pairs, strict=True)
        )
    else:
        each = list(map(projections.levelled, usable, waves, steps))
        images, corners = projections.aligned(usable, each, angles[places], first)
        phase, density, region = _spread(images, places, count, 0, np.float32), None, None

    origins = [view.origin / step for view, step in zip(views, steps, strict=True)] + corners
    energies = np.array([member.energy for member in members])
    _warn_of_flags(members)
    return Stack(
        phase=phase,
        optical_density=density,
        pixel_size=pixel_size,
        origins=_spread(origins, places, count, np.nan, float),
        angles=angles,
        energies=None if np.isnan(energies).all() else energies,
        reference=region,
        names=names,
        verdicts=tuple(member.verdict for member in members),
        flags=tuple(" ".join(member.flags) for member in members),
    )
