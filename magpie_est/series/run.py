"""A series of scans in Python."""

import warnings
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

from ..io import save_result
from ..io.checkpoint import Supervisor
from ..io.files import StrPath, claimed
from ..io.results import check_destination
from ..pipeline.options import sort_overrides
from ..pipeline.run import run_job
from ..report import TRUSTWORTHY, ImageWarning
from ..scan import Scan
from .entries import SeriesEntry, is_path, log, recording, result_paths, without_results
from .workers import count_workers, run_all, threads_for_each

FOR_ONE_SCAN = "comm", "callback"


def _fit(
    entry: SeriesEntry, source: Any, overrides: dict[str, Any], *, resume: bool, overwrite: bool
) -> Supervisor:
    with claimed(entry.result):
        resumes = resume and entry.result.exists()
        if entry.result.exists() and not (resumes or overwrite):
            raise FileExistsError(f"{entry.result} exists. Pass resume=True or overwrite=True.")
        check_destination(entry.result, overwrite=True)
        with Supervisor(entry.result) as supervisor:
            own = {"callback": supervisor, "resume": entry.result if resumes else None}
            model = run_job(source, overrides | own).model
            save_result(model.set_params(callback=None), entry.result, overwrite=True)
    entry.report = model.report_
    return supervisor


def _take(
    entry: SeriesEntry,
    calibration: Path | None,
    *,
    source: Any,
    overrides: dict[str, Any],
    **choices: bool,
) -> None:
    """Whatever goes wrong with one scan costs only that one."""
    handed = {} if calibration is None else {"calibration": calibration}
    try:
        with recording(entry):
            _fit(entry, source, overrides | handed, **choices).obey()
    except Exception as error:
        entry.problem = f"{type(error).__name__}: {error}"


def _announce(entry: SeriesEntry) -> None:
    log.info(f"{entry.name}: {entry.problem or entry.verdict}")


def _warn_of_any_trouble(entries: list[SeriesEntry]) -> None:
    troubled = [entry for entry in entries if entry.verdict != TRUSTWORTHY]
    if troubled:
        first = troubled[0]
        message = (
            f"{len(troubled)} of {len(entries)} scans have no trustworthy image. "
            f"The first is {first.name}: {first.problem or first.verdict}"
        )
        warnings.warn(message, ImageWarning, stacklevel=3)


def reconstruct_series(
    sources: Iterable[Any],
    folder: StrPath,
    *,
    hand_on: bool = False,
    resume: bool = False,
    overwrite: bool = False,
    n_workers: int = -1,
    **overrides: Any,
) -> list[SeriesEntry]:
    """Reconstruct many scans with the same options, and store each result in a folder.

    A scan that fails costs only itself. Each fit saves a checkpoint every minute, and on Ctrl-C.

    Parameters
    ----------
    sources : iterable
        Paths, or anything else that `reconstruct` takes.
    folder : path
        It is made if need be. The results are named as ``magpie reconstruct`` names them, and that
        of a scan in memory by its place in the series, as in ``scan_0007_magpie.h5``.
    hand_on : bool, default False
        Give each scan the probe and the calibration of an earlier, trustworthy one.
    resume : bool, default False
        Go on from the results that are there, so that only what is unfinished is fitted.
    overwrite : bool, default False
        Replace the results that are there.
    n_workers : int, default -1
        Processes that each fit one scan at a time. -1 is one for each core, as far as the memory
        is likely to reach, or a single one if a `device` is named.
    **overrides
        As for `reconstruct`, apart from `comm` and `callback`.

    Returns
    -------
    list of SeriesEntry
        In the order of the sources.

    Warns
    -----
    ImageWarning
        Once, if any scan has ended in an error or is not trustworthy.
    """
    if is_path(sources) or isinstance(sources, Scan):
        raise TypeError("sources must be a list of scans, such as sorted(Path().glob('*.h5')).")
    sources = list(sources)
    if not sources:
        raise ValueError("sources is empty. Check the pattern that it was made from.")
    if unfit := [name for name in FOR_ONE_SCAN if name in overrides]:
        raise TypeError(f"A series takes no {unfit[0]}. Call reconstruct for each scan instead.")
    sources = without_results(sources)
    sort_overrides(sources[0], overrides)  # a wrong option is no fault of any one scan
    names = [Path(x) if is_path(x) else Path(f"scan_{k:04}") for k, x in enumerate(sources)]
    results = result_paths(names, Path(folder))
    entries = [SeriesEntry(str(name), result) for name, result in zip(names, results, strict=True)]

    shares_a_device = n_workers == -1 and overrides.get("device") not in (None, "cpu")
    n_workers = 1 if shares_a_device else count_workers(n_workers, sources)
    overrides = {"n_jobs": threads_for_each(n_workers)} | overrides
    take = partial(_take, overrides=overrides, resume=resume, overwrite=overwrite)
    tasks = [partial(take, source=source) for source in sources]
    run_all(entries, tasks, n_workers=n_workers, hand_on=hand_on, announce=_announce)
    _warn_of_any_trouble(entries)
    return entries
