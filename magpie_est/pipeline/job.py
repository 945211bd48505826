"""One reconstruction, as steps that `run` takes in order."""

import logging
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..arrays import is_foreign, to_host
from ..engines import open_workload
from ..estimators import MAGPIE, fitted
from ..estimators.inputs import count_threads
from ..estimators.trials import fit_quietly
from ..report import Report
from ..scan import DataWarning, Scan, access
from ..workflows import diagnose
from ..workflows.calibration import make_plan, prepared, set_aside
from ..workflows.evidence import MODES
from ..workflows.frames import unexplained_frames
from ..workflows.grid import without_grid
from ..workflows.orientation import best_orientation
from ..workflows.treatment import Treatment
from ..workflows.verdict import judge, wants_probe_modes
from .inputs import as_model, mover
from .options import Options
from .resume import as_it_was_fitted, treatment_of, without_dropped_frames

log = logging.getLogger("magpie_est")
REFINED = {
    "refine_gains": "Fitted a gain to each frame, since the beam's strength varies.",
    "refine_background": "Fitted an incoherent background.",
    "refine_positions": "Refined the positions.",
}
GRID = "Moved a grid at the raster's period into the probe."
SEARCH_EPOCHS = 75
DEVICE_BATCHES = 16, 64  # the least and the most frames


class Job:
    """One reconstruction. `scan` is as the user describes it, before its treatment."""

    def __init__(self, scan: Scan, options: Options) -> None:
        self.scan, self.options, self.treatment = scan, options, Treatment()
        self.once = open_workload(scan, options.comm).once
        self.to_device = options.device and mover(options.device, options.comm)
        self.trouble: str | None = None

    def resume(self) -> None:
        self.model = model = as_model(self.options.resume)
        self.scan, self.treatment = (
            as_it_was_fitted(self.scan, model, self.options),
            treatment_of(model),
        )
        state = fitted.state_of(model)
        treated = access.changed(self.treatment.applied(self.scan), positions=state.given_positions)
        self.treated = access.on_canvas(treated, state.canvas).with_probe(model.probe_)
        settings = model.get_params() | self.options.fitting
        goes_on = "tol" in self.options.fitting or not model.converged_
        self.has_work = goes_on and model.n_iter_ < settings["max_iter"]
        if self.has_work:
            model.set_params(warm_start=True, **self.options.fitting)
        else:
            log.info("The stored fit is finished, so no epoch is run and its settings stay")

    def plan(self) -> None:
        """Correct the scan, and choose the estimator's settings."""
        options, skip, parameters = self.options, set(self.options.skip), self.options.parameters
        if (orientation := options.orientation) == "auto":
            log.info("Trying the orientations")
            orientation = self.once(lambda: best_orientation(self.scan, parameters["n_jobs"]))
            log.info(f"Found --orientation={orientation}")
        if orientation is not None:
            self.scan, skip = self.scan.oriented(orientation), skip | {"geometry"}
        if options.defocus is not None or options.start is not None:
            skip.add("probe")
        if options.start is not None:
            start, skip = as_model(options.start), skip | {"geometry"}
            self.scan = without_dropped_frames(self.scan, start, options).with_result(start)
            is_thick = getattr(start, "n_slices", 1) == parameters.get("n_slices", 1) > 1
            parameters["init"] = start.slices_ if is_thick else start.reconstruction_
        elif not isinstance(parameters["init"], str | None):
            skip |= {"geometry", "probe"}  # it lies on the canvas of the positions as they are
        if self.scan.probe is None:
            log.info("Guessing a probe from the mean frame")
        plan = make_plan(self.scan, parameters, skip, descan=options.descan, comm=options.comm)
        self.treatment, self.treated = plan.treatment, prepared(self.scan, plan)
        for name in [
            name for name in REFINED if name in plan.refinements and name not in parameters
        ]:
            parameters[name] = True
            self.treatment.sentences.append(REFINED[name])
        if options.device not in (None, "cpu") or is_foreign(self.treated.probe):
            batch = int(np.clip(len(self.scan) // 32, *DEVICE_BATCHES))
            parameters.setdefault("batch_size", batch)
        may_search = parameters.get("refine_positions") and "geometry" not in skip
        if plan.has_lost_positions and may_search and options.comm is None:
            self.find_lost_positions(parameters)
        self.model, self.has_work = MAGPIE(**parameters), True
        for finding in diagnose(self.treated, comm=options.comm).findings:
            if "frame(s)" not in finding or "frames" in skip:
                warnings.warn(finding, DataWarning, stacklevel=4)

    def record(self, report: Report) -> Report:
        """`report`, with all that was done to the scan."""
        treatment, scan = self.treatment, self.scan
        return replace(
            report,
            corrections=(*scan.corrections, *treatment.sentences),
            figures=report.figures | {"treatment": treatment.as_data()},
            frames_left_out=np.setdiff1d(
                scan.frame_numbers, self.treated.frame_numbers[~self.treated.set_aside]
            ),
            pixels_left_out=access.file_pixels(scan, treatment.bad_pixels(scan)),
        )

    def find_lost_positions(self, parameters: dict[str, Any]) -> None:
        """With the probe held, which would otherwise blur to suit the errors."""
        log.info("Searching for positions that are far off")
        model = MAGPIE(**parameters).set_params(callback=None, verbose=0)
        model.set_params(refine_probe=False, n_probe_modes=None, n_probe_variations=0)
        model.set_params(alpha=1.0, momentum=0, tol=0, max_iter=SEARCH_EPOCHS)
        if not fit_quietly(model, self.treated):
            return
        # The search leaves their scale open, which calibration can now see.
        found = self.treated.with_positions(to_host(model.positions_))
        self.treated = prepared(
            found, make_plan(found, parameters, ("detector", "frames", "probe"))
        )
        self.treatment.has_new_positions = True
        self.treatment.sentences.append("Searched for the positions, which were far off.")

    def fit(self) -> None:
        model, users_own = self.model, self.options.fitting.get("callback")
        self.was_stopped = False

        def callback(model: Any) -> bool:
            model.report_ = self.record(Report())  # so that a checkpoint can be resumed
            self.was_stopped = users_own is not None and bool(users_own(model))
            return self.was_stopped or model.n_iter_ >= model.max_iter  # epochs before a resume too

        if self.to_device:
            self.treated = self.treated.with_probe(self.to_device(to_host(self.treated.probe)))
        needs_callback = users_own is not None or model.warm_start
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            model.set_params(callback=callback if needs_callback else None)
            model.fit(self.treated, comm=self.options.comm)
        model.set_params(callback=users_own, warm_start=False)
        self.trouble = None
        for warning in caught:
            if warning.category is not ConvergenceWarning:
                warnings.warn(warning.message, stacklevel=3)
            elif "max_iter" not in str(warning.message):
                self.trouble = str(warning.message)  # the verdict says it

    def measure(self) -> None:
        self.misfits, self.totals = fitted.frame_misfits(
            self.model, self.treated, self.options.comm
        )

    def drop_unexplained_frames(self) -> bool:
        bad = self.once(lambda: unexplained_frames(self.treated, self.misfits, self.totals))
        if "frames" in self.options.skip or self.was_stopped or not bad.any():
            return False
        set_aside(self.treatment, self.treated, bad, "the model cannot explain")
        self.treated = access.without_frames(self.treated, np.flatnonzero(bad))
        if self.model.alpha == "auto":
            fitted.state_of(self.model).alpha = 1.0  # bold enough to undo their marks
        self.model.set_params(warm_start=self.options.comm is None)
        log.info(f"Fitting again without {bad.sum()} frame(s) that the model cannot explain")
        return True

    def add_probe_modes(self, report: Report) -> bool:
        """For a fit from the start, since the image of one mode has blurred to suit the rest."""
        model = self.model
        is_free = model.n_probe_modes is None and "probe" not in self.options.skip
        if not (is_free and model.refine_probe and wants_probe_modes(report)) or self.was_stopped:
            return False
        model.set_params(n_probe_modes=MODES)
        self.treatment.sentences.append(f"Fitted {MODES} probe modes: one explained too little.")
        log.info(f"Fitting again with {MODES} probe modes")
        return True

    def suppress_grid(self) -> None:
        model = self.model
        if "grid" in self.options.skip or not (model.refine_probe and model.converged_):
            return
        if fitted.state_of(model).canvas != access.canvas(self.treated):
            return  # another process has the whole image
        if (state := without_grid(fitted.state_of(model))) is not None:
            fitted.restore(model, state, model.history_, model.converged_)
            if GRID not in self.treatment.sentences:
                self.treatment.sentences.append(GRID)

    def judge(self) -> Report:
        model = self.model
        trouble = self.trouble
        if trouble is None and not model.converged_ and model.tol == "auto":
            trouble = "The fit was ended before the image had settled."
        if trouble is None and self.treatment.has_new_positions:
            trouble = "Positions that were this far off can leave the image distorted."
        arguments = self.treated, self.misfits, self.totals, trouble, count_threads(model.n_jobs)
        return self.record(self.once(lambda: judge(fitted.state_of(model), *arguments)))
