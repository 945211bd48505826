"""`magpie stack`, and the `--stack` of `magpie reconstruct`."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..io.given import read_mask
from ..stacks import make_stack, save_stack
from ..stacks.make import check_reference, read_angles
from ..stacks.stored import check_destination, is_stack
from . import log
from .outputs import every_output


def without_stack(files: list[Path], stack: Path) -> list[Path]:
    """A pattern such as *.h5 also catches the stack of an earlier run."""
    is_ours = is_stack(stack)
    return [file for file in files if not (is_ours and file.resolve() == stack.resolve())]


def check(
    results: Sequence[Path], path: Path, options: argparse.Namespace, *, overwrite: bool
) -> None:
    """Fail now, and not after all the fits."""
    check_destination(path, overwrite=overwrite)
    taken = {x.resolve() for result in results for x in every_output(result) if x}
    if path.resolve() in taken:
        raise ValueError(f"{path} is also the name of a result or its picture. Choose another.")
    check_reference(options.reference, has_angles=options.angles is not None)
    if options.angles is not None:
        read_angles(options.angles, len(results))


def write(results: Sequence[Any], path: Path, options: argparse.Namespace) -> None:
    """Make the stack, save it, and list the images that are flagged."""
    reference = options.reference
    if isinstance(reference, Path):
        reference = read_mask("reference", reference)
    stack = make_stack(results, angles=options.angles, reference=reference)
    save_stack(stack, path, overwrite=True)
    for name, verdict, flags in zip(stack.names, stack.verdicts, stack.flags, strict=True):
        if flags:
            log.info(f"{name}: {verdict}. {flags}")
    count, height, width = stack.phase.shape
    kind = "images" if stack.angles is None else "projections"
    log.info(f"Wrote {path}, with {count} {kind} of {height} x {width} pixels")


def run(options: argparse.Namespace) -> None:
    results = without_stack(options.files, options.output)
    check(results, options.output, options, overwrite=bool(options.overwrite))
    write(results, options.output, options)
