"""rPIE and MAGPIE: the solvers that update one window at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self, cast

from sklearn.utils.metadata_routing import UNUSED

from ..arrays import Array, Numbers, move, namespace, on_their_device
from ..engines import Engine, SweepRule, Workload
from ..multigrid import format_levels
from ..physics.projection import intensity
from ..scan import Scan, access
from ..scan.checks import as_numeric, check_together, is_complex
from ..solvers import beam, dpc, sample, schedule, stability
from ..solvers.pie import Extras, Sweeps
from ..solvers.prior import Prior
from ..state import State
from . import edits, live, start
from .base import Retriever
from .first_probe import guess_probe
from .inputs import count_levels, taking_x
from .parameters import Auto, CoarseCorrection, Constraint, NoiseModel, documented


def _like_light(value: Any, light: Array) -> Array:
    """The regularization in the shape and the precision of the light, as the kernels read it."""
    u = move(as_numeric("regularization", value), light, light.dtype)
    return namespace(light).broadcast_to(u, light.shape)


def _check_regularization(value: Any, light: Array) -> Array:
    u = as_numeric("regularization", value)
    check_together("regularization", u, "probe", light)
    if is_complex(u) or tuple(u.shape) not in ((), tuple(light.shape)):
        raise ValueError(
            f"regularization must be real, of shape {tuple(light.shape)}; got {u.shape}."
        )
    xp = namespace(light)
    u = _like_light(u, light)
    # A formula such as ePIE's may round to just below zero at the brightest pixel.
    if not bool(xp.all(xp.isfinite(u) & (u >= -1e-5 * light))):
        raise ValueError("regularization must be finite and not negative.")
    return u


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class RPIE(Retriever):
    """The regularised ptychographical iterative engine: the paper's algorithm 1.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}
    {sweep attributes}

    See Also
    --------
    MAGPIE : The same sweep with coarse-grid corrections.
    """

    alpha: float | Auto = 0.01
    regularization: Array | Callable[[Array], Array] | None = None
    recycle_phase: bool = False
    momentum: float = 0.0
    refine_probe: bool = False
    n_probe_modes: int | None = None
    refine_positions: bool = False
    refine_gains: bool = False
    refine_background: bool = False
    restrain: bool = False
    n_probe_variations: int = 0
    n_slices: int = 1
    slice_spacing: Numbers | None = None
    noise_model: NoiseModel = "amplitude"
    prior: Prior | None = None
    object_constraint: Constraint | None = None
    batch_size: int | None = None
    whole_object: bool = False

    slices_ = edits.on_device("object")
    gains_ = edits.per_frame("gains")
    background_ = edits.background()
    probe_variations_ = edits.on_device("variations")
    probe_weights_ = edits.per_frame("weights")
    alpha_: float = field(init=False)

    __metadata_request__partial_fit = {"data": UNUSED}  # noqa: RUF012

    @on_their_device
    @taking_x
    def partial_fit(self, data: Scan, y: None = None) -> Self:
        """Add the frames that have arrived since the last call, and bring the image up to date.

        The canvas grows as needed. Each call runs a few epochs, and at most `max_iter`, over the
        new frames and some earlier ones, of which it keeps as many as `memory_budget` holds.

        Parameters
        ----------
        data : Scan
            The new frames, with positions in the same coordinates as the earlier ones.
        y : ignored

        Returns
        -------
        self
        """
        self._check_parameters()
        live.add_frames(self, data)
        return self

    def _n_levels(self, window: tuple[int, ...]) -> int:
        return 0

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.regularization is not None and self.alpha == "auto":
            raise ValueError(
                "regularization replaces alpha, so alpha='auto' has nothing to choose."
            )
        if self.n_probe_variations and not self.refine_probe:
            raise ValueError("n_probe_variations needs refine_probe=True. Set it, or use none.")

    def _check_comm(self, comm: Any) -> None:
        pass

    def _engine(self, work: Workload, state: State, **options: Any) -> Engine:
        return super()._engine(work, state, batch_size=self.batch_size)

    def _first_probe(self, work: Workload) -> Array:
        if self._continues or not self.refine_probe:
            return super()._first_probe(work)
        if (probe := work.scan.probe) is None:
            probe = work.once(lambda: guess_probe(self, work.own))
        has_dpc = isinstance(self.init, str) and not access.is_near_field(work.scan)
        return dpc.aimed(probe, work) if has_dpc else probe

    def _first_object(self, work: Workload, probe: Array) -> Array:
        n_slices = len(start.slice_gaps(self.n_slices, self.slice_spacing, work.scan.geometry)) + 1
        # A refined probe is scaled to the data, and a constraint sets the object's scale.
        scaled = not (self.refine_probe or self.object_constraint)
        return start.first_object(self.init, work, probe, n_slices=n_slices, scaled=scaled)

    def _start(self, work: Workload, probe: Array) -> State:
        return self._equipped(super()._start(work, probe), work)

    def _equipped(self, state: State, work: Workload) -> State:
        """The state, with whatever the parameters call for and it lacks."""
        scan = work.scan
        sample.set_slices(state, start.slice_gaps(self.n_slices, self.slice_spacing, scan.geometry))
        if self.refine_gains and state.gains is None:
            state.gains = beam.first_gains(work.statistics.totals, scan.positions, scan.flux)
        if self.refine_background and state.background is None:
            state.background = start.first_background(work)
        start.set_modes(state, self.n_probe_modes, refined=bool(self.refine_probe))
        if self.refine_probe and state.probe_power is None:
            start.scale_probe(state, work)
        beam.set_variations(state, int(self.n_probe_variations))
        state.set_recycling(len(work.own) if self.recycle_phase else 0)
        if self.alpha != "auto":
            state.alpha = float(self.alpha)
        elif state.alpha is None:
            state.alpha, state.fair_misfit = work.once(lambda: schedule.begin(state, work.own))
        return state

    def _own_regularization(self, state: State) -> Callable[[Array], Array] | None:
        if (own := self.regularization) is None:
            return None
        light = intensity(state.probe)
        u = _check_regularization(own(light) if callable(own) else own, light)
        return (lambda light: _like_light(own(light), light)) if callable(own) else lambda _: u

    def _rule(self, state: State) -> SweepRule:
        whole_pixels = state.canvas.place(state.positions, state.probe.shape[1:]).shifts is None
        changes = self.refine_probe or self.refine_positions or state.object.shape[0] > 1
        n_levels = 0 if state.coarse_correction == "none" else self._n_levels(state.probe.shape)
        return SweepRule(
            alpha=state.alpha or 0.0,
            regularization=self._own_regularization(state),
            n_levels=n_levels,
            coherent=state.probe.shape[0] == 1 and whole_pixels and not changes,
            gated=state.coarse_correction == "gated" and n_levels > 0,
            poisson=self.noise_model == "poisson",
            probe_step=float(self.refine_probe),
            refine_positions=bool(self.refine_positions),
            refine_background=bool(self.refine_background),
            moments=bool(self.whole_object) and not (state.geometry and state.geometry.near_field),
        )

    def _solver(self, engine: Engine, state: State) -> Sweeps:
        extras = Extras(
            momentum=float(self.momentum),
            follows_schedule=self.alpha == "auto",
            may_gate=getattr(self, "coarse_correction", None) == "auto"
            and self._n_levels(engine.window) > 0,
            refine_gains=bool(self.refine_gains),
            prior=self.prior,
            constraint=self.object_constraint,
            restrain=bool(self.restrain),
        )
        return Sweeps(engine, state, self._rule(state), extras)

    def _publish(self, state: State, *rest: Any) -> None:
        super()._publish(state, *rest)
        self.alpha_ = cast(float, state.alpha)


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class MAGPIE(RPIE):
    """rPIE with a multigrid V-cycle in each window's update: the paper's algorithm 4.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {attributes}
    {sweep attributes}
    n_levels_ : int
        The number of coarse grids.
    coarse_correction_ : {"paper", "gated", "none"}
        Which one ran last.

    References
    ----------
    Zhang, Li and Di, "MAGPIE: Multilevel-Adaptive-Guided solver for ptychographic phase
    retrieval", arXiv:2504.10118.

    Examples
    --------
    >>> from magpie_est.datasets import make_scan
    >>> scan, truth = make_scan(object_size=96, frame_size=32, random_state=0)
    >>> model = MAGPIE(alpha=0.01, random_state=0).fit(scan)
    >>> model.reconstruction_.shape, model.n_levels_, model.converged_
    ((96, 96), 5, True)
    """

    levels: int | None = None
    coarse_correction: CoarseCorrection = "auto"

    n_levels_: int = field(init=False)
    coarse_correction_: str | None = field(init=False)

    @on_their_device
    def format_levels(self) -> str:
        """A table of the fitted hierarchy, to print."""
        state = self._fitted_state()
        return format_levels(self._rule(state).levels(state.probe))

    def _solver(self, engine: Engine, state: State) -> Sweeps:
        if self.coarse_correction != "auto":
            state.coarse_correction = self.coarse_correction
        elif state.coarse_correction is None or state.judged_for != self._setting():
            state.coarse_correction = None
            is_safe = stability.paper_is_safe(state, self._rule(state), engine.work)
            state.coarse_correction = "paper" if is_safe else "gated"
        state.judged_for = self._setting()
        return super()._solver(engine, state)

    def _setting(self) -> str:
        """What the choice of a coarse correction depends on, so that a warm start can keep it."""
        names = "coarse_correction alpha levels refine_probe refine_positions n_slices"
        return " ".join(str(getattr(self, name)) for name in names.split())

    def _n_levels(self, window: tuple[int, ...]) -> int:
        return count_levels(self.levels, window)

    def _publish(self, state: State, *rest: Any) -> None:
        super()._publish(state, *rest)
        self.n_levels_ = self._n_levels(state.probe.shape)
        self.coarse_correction_ = state.coarse_correction


@on_their_device
def find_probe(scan: Scan, *, n_jobs: int | None = None) -> Array:
    """A probe to start refining from: that of the mean frame, at the defocus that fits best.

    A fit with ``refine_probe=True`` and no probe does this by itself.

    Parameters
    ----------
    scan : Scan
    n_jobs : int, optional
        Threads for the short fits that compare defocus values.

    Returns
    -------
    array of shape (h, w)
    """
    return guess_probe(MAGPIE(refine_probe=True, n_jobs=n_jobs), scan)
