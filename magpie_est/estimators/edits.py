"""The arrays of a fitted estimator, and what happens when a user changes one.

The model itself is the estimator's `State`. Each array is copied from it when it is first asked
for, so an array that nobody looks at costs nothing. Before the state is used again, the copies
are compared with it, and it takes over those that differ.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, HostArray, copy, move, namespace, running_on, to_host
from ..scan.checks import as_numeric, check_together, is_complex
from ..state import State

# The fields of a state that its fitted arrays show.
MODEL = ("object", "probe", "positions", "gains", "background", "variations", "weights")
OVERHANG = 2.0  # pixels beyond the object, which a shift of the probe can still stand for


@dataclass
class FittedArray:
    """An attribute that shows a part of the estimator's state, and may be written to."""

    read: Callable[[State], Array | None]
    write: Callable[[State, Array], State]

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, model: Any, owner: type | None = None) -> Array:
        if model is None:
            return self
        if self.name not in vars(model):
            state = model._fitted_state()
            with running_on(state.probe):
                fitted = self.read(state)
                vars(model)[self.name] = None if fitted is None else copy(fitted)
        return vars(model)[self.name]

    def __set__(self, model: Any, value: Array) -> None:
        state = model._fitted_state()
        with running_on(state.probe):
            vars(model)[self.name] = _checked(self.name, value, self.read(state))
        take_edits(model)


def _checked(name: str, value: Any, fitted: Array | None) -> Array:
    """A copy of `value`, with the device and the precision of the array that it replaces."""
    if fitted is None:
        raise ValueError(f"This fit has no {name} to replace. Set the parameter that refines it.")
    array = as_numeric(name, value)
    check_together(name, array, "the fit", fitted)
    if tuple(array.shape) != tuple(fitted.shape):
        raise ValueError(
            f"{name} must keep its shape, {tuple(fitted.shape)}; got {tuple(array.shape)}."
        )
    if is_complex(array) and not is_complex(fitted):
        raise TypeError(f"{name} must be real.")
    xp = namespace(array)
    if not bool(xp.all(xp.isfinite(array))):
        raise ValueError(f"{name} must be finite. Replace its NaN and infinite values.")
    return copy(move(array, fitted, fitted.dtype))


def _fitted_arrays(estimator: type) -> tuple[FittedArray, ...]:
    """A subclass's come first, so the slices are taken over before their product."""
    members = (member for owner in estimator.__mro__ for member in vars(owner).values())
    return tuple(member for member in members if isinstance(member, FittedArray))


def _changed_copies(model: Any, state: State) -> list[FittedArray]:
    changed = []
    for attribute in _fitted_arrays(type(model)):
        own = vars(model).get(attribute.name)
        if own is not None and not bool(namespace(own).all(own == attribute.read(state))):
            changed.append(attribute)
    return changed


def _check_positions(before: State, after: State) -> None:
    """Refuse positions that were moved off the object. Refined ones may lie a little beyond it."""
    first = np.array(after.canvas.origin)
    last = first + after.canvas.shape - after.probe.shape[1:]

    def overhang(positions: HostArray) -> float:
        return float(max((first - positions).max(), (positions - last).max(), 0))

    if overhang(after.positions) > overhang(before.positions) + OVERHANG:
        raise ValueError(
            "positions_ has been moved off the fitted object. Put the positions back, or fit "
            "scan.with_positions(positions) afresh."
        )


def take_edits(model: Any) -> None:
    """Give the model a state that agrees with whatever has been written to its arrays."""
    state = model._state
    with running_on(state.probe):
        edited = _changed_copies(model, state)
        if not edited:
            return
        for attribute in edited:
            value = _checked(attribute.name, vars(model)[attribute.name], attribute.read(state))
            state = attribute.write(state, value)
        _check_positions(model._state, state)
        # The product of edited slices is out of date, and so are the slices of an edited product.
        for attribute in _changed_copies(model, state):
            del vars(model)[attribute.name]
    # The solver's last steps led to another model, but the course of the fit so far still counts.
    model._state = replace(
        state.without_memory(),
        misfits=state.misfits,
        judged_for=state.judged_for,
        phases=state.phases,
    )
    model._edited = model._edited | {attribute.name for attribute in edited}


def forget_copies(model: Any) -> None:
    """Let go of the arrays that were handed out, since the model has a new state."""
    for attribute in _fitted_arrays(type(model)):
        vars(model).pop(attribute.name, None)
    model._edited = frozenset()


def carry_into(running: State, shown: State, edited: State) -> None:
    """Change the state of a running fit as a callback has changed the copy that it was shown."""
    for name in MODEL:
        if getattr(edited, name) is not getattr(shown, name):
            setattr(running, name, copy(getattr(edited, name)))
    running.best_object = running.best_probe = None  # going back to them would undo the edit


def _with_image(state: State, image: Array) -> State:
    """The slices share the change equally, and so keep what they know of the depth."""
    n_slices = state.object.shape[0]
    if n_slices == 1:
        return replace(state, object=image[None, ...])
    old, new = to_host(state.image), to_host(image)
    is_opaque = old == 0
    share = (new / np.where(is_opaque, 1, old)) ** (1 / n_slices)
    slices = np.where(is_opaque, 1, to_host(state.object)) * share
    return replace(state, object=move(slices, image, image.dtype))


def _probe(state: State) -> Array:
    is_flat = state.flat_probe and state.probe.shape[0] == 1
    return state.probe[0, ...] if is_flat else state.probe


def _with_probe(state: State, probe: Array) -> State:
    return replace(state, probe=namespace(probe).reshape(probe, state.probe.shape))


def _has_centred_frames(state: State) -> bool:
    return state.dc == "center" and not (state.geometry and state.geometry.near_field)


def _background(state: State) -> Array | None:
    if state.background is None:
        return None
    is_centred = _has_centred_frames(state)
    return move(np.fft.fftshift(state.background) if is_centred else state.background, state.probe)


def _with_background(state: State, background: Array) -> State:
    counts = to_host(background).astype(float)
    is_centred = _has_centred_frames(state)
    return replace(state, background=np.fft.ifftshift(counts) if is_centred else counts)


def reconstruction() -> FittedArray:
    return FittedArray(lambda state: state.image, _with_image)


def probe() -> FittedArray:
    return FittedArray(_probe, _with_probe)


def background() -> FittedArray:
    return FittedArray(_background, _with_background)


def on_device(field: str) -> FittedArray:
    """A field of the state, as it is."""

    def write(state: State, value: Array) -> State:
        return replace(state, **{field: value})

    return FittedArray(lambda state: getattr(state, field), write)


def per_frame(field: str) -> FittedArray:
    """A field that the state keeps on the host, and that users get on the fit's device."""

    def read(state: State) -> Array | None:
        values: HostArray | None = getattr(state, field)
        return None if values is None else move(values, state.probe)

    def write(state: State, value: Array) -> State:
        values: Any = to_host(value).astype(getattr(state, field).dtype)
        return replace(state, **{field: values})

    return FittedArray(read, write)
