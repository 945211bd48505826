"""A last look at the sign of the phase. At a low dose, only the whole image may show it."""

from ...probes import other_defocus
from ...scan.maps import IDENTITY
from ..starting.search import about_guess
from ..starting.twin import noting_sign, phase_skewness
from .fit import WholeFit, begin_again


def check(fit: WholeFit) -> WholeFit:
    """Fit the twin instead, if the dense features of an electron image retard the phase."""
    job, probe = fit.job, fit.job.record.probe
    if not job.record.twin_is_open or probe is None:
        return fit
    skewness = job.once(lambda _: phase_skewness(fit.state, job.loaded.frame_shape))
    if not skewness:
        return fit
    job = noting_sign(job, skewness, job.record.linear)
    if skewness > 0:
        return fit.with_job(job)
    guesses = [x.figures for x in job.record.findings if x.code == "guessed_probe"]
    reworded = [about_guess(job, guess["origin"], -guess["defocus"]) for guess in guesses]
    return begin_again(job.mapped(-IDENTITY).noting(*reworded, probe=other_defocus(probe)))
