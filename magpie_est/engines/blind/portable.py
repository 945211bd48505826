"""The blind step for a batch of frames, in any namespace and on any device."""

from typing import NamedTuple

from ...arrays import Array, HostArray, abs2, divide, move, namespace, real_dtype, zeros
from ...multigrid import build_levels, v_cycle
from ...physics.geometric_mean import geometric_mean
from ...physics.projection import descent, intensity, squared_norms
from ...physics.propagation import back_propagate, fft2, ifft2
from ...physics.windows import Windows
from ...state import State
from ..batch import Frames, Optics, Options, compare, go_forward
from ..devices import fused
from ..engine import Group, Pass, SweepRule
from ..kernels import table as columns
from ..portable import PortableEngine, some_frames
from ..stream import Block
from ..workload import Workload


class Settings(NamedTuple):
    rule: SweepRule
    probe_alpha: float


class Model(NamedTuple):
    """What a step changes."""

    image: Array
    probe: Array  # of shape (1, h, w)
    scratch: Array | None  # zeros like the image, where a batch has more than one frame


def _propose_probes(probe: Array, z: Array, pull: Array, probe_alpha: float) -> Array:
    """rPIE's step for each frame, with the roles of the probe and the window exchanged."""
    power = abs2(z)
    peak = namespace(z).max(power, axis=(1, 2), keepdims=True)
    return probe + divide(pull, power + probe_alpha * (peak - power))


def _averaged(model: Model, windows: Windows, z: Array, new_z: Array, new_probes: Array) -> Model:
    """The frames' windows weighted by their probes' intensity, and their probes by the windows'."""
    xp, light, power = namespace(z), abs2(new_probes), abs2(new_z)
    scratch = windows.add(model.scratch, light)
    window_shares = divide(light, windows.gather(scratch))
    probe_shares = divide(power, xp.sum(power, axis=0))
    return Model(
        image=windows.add(model.image, window_shares * (new_z - z)),
        probe=model.probe + xp.sum(probe_shares * (new_probes - model.probe), axis=0),
        scratch=windows.clear(scratch),
    )


def step_batch(
    settings: Settings, model: Model, optics: Optics, frames: Frames
) -> tuple[Model, Array]:
    """The model after these frames, and their rows of the table."""
    xp, rule = namespace(model.image), settings.rule
    wave, ramps, slices = go_forward(model.image, optics._replace(basis=model.probe), frames)
    windows, z, incident, transfer = slices[0]
    compared = compare(Options(), optics, frames, wave)
    error = back_propagate(compared.wave, transfer)  # R - Q z
    g, pull = descent(incident, error), xp.conj(z) * error[:, 0, ...]

    levels = rule.levels(model.probe)
    if ramps is not None:  # each frame has its own shifted probe
        levels = build_levels(intensity(incident), levels[0].regularization, rule.n_levels)
        pull = ifft2(fft2(pull) * xp.conj(ramps[:, 0, ...]))
    new_z = geometric_mean(z, z + v_cycle(g, levels))
    proposed_probes = _propose_probes(model.probe, z, pull, settings.probe_alpha)
    new_probes = geometric_mean(model.probe, proposed_probes)

    if model.scratch is None:
        model = Model(windows.add(model.image, new_z - z), new_probes, None)
    else:
        model = _averaged(model, windows, z, new_z, new_probes)
    row = [xp.zeros_like(compared.misfit)] * columns.WEIGHT_PULLS
    row[columns.MISFIT], row[columns.GRADIENT_SQUARED] = compared.misfit, squared_norms(g)
    return model, xp.stack(row, axis=1)


class PortableBlindEngine(PortableEngine):
    """A batch is part of this algorithm, so its size is never cut to suit the memory."""

    def __init__(
        self,
        work: Workload,
        state: State,
        memory_budget: int,
        batch_size: int | None,
        probe_alpha: float,
    ) -> None:
        super().__init__(work, state, memory_budget, batch_size)
        self._probe_alpha = probe_alpha
        if self._batch_size is not None:
            self._scratch = zeros(state.canvas.shape, state.probe, real_dtype(state.probe))

    def _groups(self, task: Pass, corners: HostArray, order: HostArray) -> list[Group]:
        from ..schedule import chunks  # loads Numba

        if not task.rule.step:
            return super()._groups(task, corners, order)
        return [chunks(order, self._batch_size or 1)]

    def _visit(self, task: Pass, block: Block, group: Group) -> None:
        if not task.rule.step:
            return super()._visit(task, block, group)
        state, xp = task.state, namespace(task.state.probe)
        step, settings = fused(step_batch, state.probe), Settings(task.rule, self._probe_alpha)
        model = Model(state.object[0, ...], self._optics.basis, self._scratch)
        for batch in group:
            numbers = block.frames[batch]
            frames = some_frames(self._frames, move(numbers, state.probe))
            amplitudes = xp.take(block.amplitudes, move(batch, state.probe), axis=0)
            model, rows = step(
                settings, model, self._optics, frames._replace(amplitudes=amplitudes)
            )
            self._tables.append((numbers, rows))
        state.object, self._scratch = model.image[None, ...], model.scratch
        self._optics = self._optics._replace(basis=model.probe)

    def _step_probe(self, task: Pass, length: float) -> None:
        """Nothing is left to do, since each batch has stepped it."""
