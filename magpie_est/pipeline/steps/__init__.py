"""The steps from a scan to a judged image, in order. Each returns the job's record, changed."""

from ..job import Step

# isort: off
# fmt: off
from . import (
    aberrations, descan, detector, elsewhere, flux, frames, given, grid, handover, join, lag,
    models, noise, positions, restart, richer, rim, scale, scatter, shake, spectrum, spread,
    start, stored_probe, surface, tilt, twin, verdict, window,
)
# fmt: on

# What the frames show by themselves.
LOOKING = [
    Step("given", given.follow_options, on_every_rank=True),
    Step("noise", noise.measure),
    Step("detector", detector.mask_pixels, skipped_by="detector"),
    Step("sharing", noise.undo_sharing, skipped_by="detector"),
    Step("noise_again", noise.measure_again),
    Step("rim", rim.mask, skipped_by="detector"),
    Step("frames", frames.leave_out_unlike, skipped_by="frames", on_every_rank=True),
    Step("descan", descan.hold_beam),
    Step("spectrum", spectrum.find_axis),
    Step("stored_probe", stored_probe.mend, skipped_by="probe"),
]
# What short fits on a patch show.
CALIBRATING = [
    Step("start", start.choose),
    Step("surface", surface.choose, skipped_by="geometry", needs_trial=True),
    Step("window", window.choose, needs_trial=True),
    Step("spread", spread.choose, needs_trial=True),
    Step("lag", lag.choose, skipped_by="geometry", needs_trial=True),
    Step("beam_moves", descan.look, needs_trial=True),
    Step("scale", scale.choose, skipped_by="geometry", needs_trial=True),
    Step("positions", positions.choose, needs_trial=True),
    Step("scatter", scatter.search, needs_trial=True),
    Step("gains", models.gains, needs_trial=True),
    Step("background", models.background, needs_trial=True),
    Step("loss", models.loss, needs_trial=True),
    Step("constraint", models.constraint, needs_trial=True),
    Step("shake", shake.choose, needs_trial=True),
    Step("first_object", models.first_object, needs_trial=True),
    Step("twin", twin.choose, skipped_by="geometry", needs_trial=True),
    Step("join", join.align, skipped_by="geometry", needs_trial=True),
    Step("flux", flux.find_jumps, needs_trial=True),
]
# What the whole scan shows. It is fitted after each step that makes a fit due.
FITTING = [
    Step("handover", handover.start_fit, on_every_rank=True),
    Step("restart", restart.choose, on_every_rank=True),
    Step("elsewhere", elsewhere.choose, on_every_rank=True),
    Step("unexplained", frames.leave_out_unexplained, skipped_by="frames", on_every_rank=True),
    Step("twin_again", twin.check, skipped_by="geometry", on_every_rank=True),
    Step("richer", richer.look, on_every_rank=True),
    Step("tilt", tilt.choose, skipped_by="geometry", on_every_rank=True),
    Step("richer_again", richer.look, on_every_rank=True),
    Step("tilt_again", tilt.choose, skipped_by="geometry", on_every_rank=True),
    Step("grid", grid.move_to_probe, skipped_by="grid", on_every_rank=True),
    Step("aberrations", aberrations.measure),
]
VERDICT = Step("verdict", verdict.judge, on_every_rank=True)
