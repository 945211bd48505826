"""Every estimator parameter once: the values that it allows, and its documentation."""

import inspect
import math
import textwrap
from collections.abc import Callable
from dataclasses import fields
from numbers import Integral, Real
from typing import Any, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

T = TypeVar("T")

# The types that several signatures share.
Auto: TypeAlias = Literal["auto"]
EngineName: TypeAlias = Literal["auto", "compiled", "array"]
NoiseModel: TypeAlias = Literal["amplitude", "poisson"]
Constraint: TypeAlias = Literal["phase", "absorbing"]
CoarseCorrection: TypeAlias = Literal["auto", "paper", "gated"]
Seed: TypeAlias = int | np.random.RandomState | np.random.Generator


class Parameter(NamedTuple):
    kind: str
    allows: Callable[[Any], bool]
    meaning: str
    advice: str = ""  # for one who has given something else


def _flag(x: Any) -> bool:
    return isinstance(x, bool | np.bool_)


def _number(x: Any) -> bool:
    return isinstance(x, Real) and not _flag(x) and math.isfinite(x)


def _count(minimum: float, *, optional: bool = False) -> Callable[[Any], bool]:
    return lambda x: (
        (optional and x is None) or (isinstance(x, Integral) and not _flag(x) and int(x) >= minimum)
    )


def _one_of(*words: str) -> Callable[[Any], bool]:
    return lambda x: isinstance(x, str) and x in words


def _checked_with_the_data(x: Any) -> bool:
    return True


PARAMETERS = {
    "levels": Parameter(
        "int >= 0 or None",
        _count(0, optional=True),
        "Coarse grids: 7 take 128 x 128 to one pixel. None, or too many, is the deepest.",
    ),
    "alpha": Parameter(
        'float > 0 or "auto"',
        lambda x: _one_of("auto")(x) or (_number(x) and x > 0),
        "rPIE's regularisation, ``u = alpha (max |Q|^2 - |Q|^2)``. Clean, sparse scans suit 0.01 "
        'and measured, dense ones 1. "auto" is a schedule that rises as the image settles.',
    ),
    "probe_alpha": Parameter(
        "float > 0",
        lambda x: _number(x) and x > 0,
        "The same for the probe's step: ``u = probe_alpha (max |z|^2 - |z|^2)``, over the window.",
    ),
    "coarse_correction": Parameter(
        '{"auto", "paper", "gated"}',
        _one_of("auto", "paper", "gated"),
        'The paper\'s can be unstable for a beam with dark tails. "gated" lets a frame correct a '
        'pixel only as far as it lights it best. "auto" is the paper\'s where that is safe, '
        "and ends with rPIE's steps if even the gated one stalls far above the noise.",
    ),
    "damping": Parameter(
        "float > 0",
        lambda x: _number(x) and x > 0,
        "As rPIE's `alpha`, applied to the total light in each smoothing step.",
    ),
    "whole_object": Parameter(
        "bool",
        _flag,
        "Add a coarsest level that spans the object, so that a large scan needs no more epochs "
        "than a small one. It is not the paper's, and does nothing in the near field.",
    ),
    "regularization": Parameter(
        "array of shape (h, w), callable or None",
        lambda x: not isinstance(x, str),  # the rest is checked against the probe
        "Your own ``u >= 0``, in place of `alpha`'s. A callable gets ``|Q|^2`` and returns ``u``, "
        "and so follows a refined probe: ePIE with step b is ``lambda w: w.max() / b - w``.",
        "It damps rPIE's step. For total variation and other priors on the image, use prior=.",
    ),
    "recycle_phase": Parameter(
        "bool",
        _flag,
        "Where a detector wave vanishes, reuse its last phase (section 3) instead of 0. "
        "Stores a complex wave for every frame.",
    ),
    "momentum": Parameter(
        "float in [0, 1)",
        lambda x: _number(x) and 0 <= x < 1,
        "Extrapolation of the object and a refined probe between epochs, restarted when the "
        "misfit rises. 0 is the paper's algorithm; 0.8 needs about a quarter of its epochs.",
    ),
    "refine_probe": Parameter(
        "bool",
        _flag,
        "Fit the probe too, as measured data need. It starts scaled to the data, or as a guess "
        "from the mean frame if there is none.",
    ),
    "n_probe_modes": Parameter(
        "int >= 1 or None",
        _count(1, optional=True),
        "Incoherent modes of a refined probe. None keeps the probe's own.",
    ),
    "refine_positions": Parameter("bool", _flag, "Fit the positions too. Their mean stays."),
    "refine_gains": Parameter(
        "bool", _flag, "Fit a gain for each frame, starting from the scan's `flux` if it has one."
    ),
    "refine_background": Parameter(
        "bool", _flag, "Fit a smooth incoherent background that is the same in every frame."
    ),
    "restrain": Parameter(
        "bool",
        _flag,
        "Shrink refined positions and gains towards their given values, as far as their own noise "
        "warrants, so that they do no harm where they are not needed. The scan keeps its scale.",
    ),
    "n_probe_variations": Parameter(
        "int >= 0",
        _count(0),
        "Basis probes that are added to a refined probe's first mode, with weights for each frame.",
    ),
    "n_slices": Parameter(
        "int >= 1", _count(1), "Layers of a thick sample. It needs the wavelength and pixel size."
    ),
    "slice_spacing": Parameter(
        "float, sequence of float or None",
        _checked_with_the_data,
        "The distance between slices in metres: one value, or one for each gap.",
    ),
    "noise_model": Parameter(
        '{"amplitude", "poisson"}',
        _one_of("amplitude", "poisson"),
        "What the steps descend: the paper's misfit of amplitudes, or Poisson's likelihood. The "
        "misfit that is reported is always the first.",
    ),
    "prior": Parameter(
        "callable or None",
        lambda x: x is None or (callable(x) and not isinstance(x, type)),
        "Called after each epoch with the complex image, or with each slice, and returns the one "
        "to go on from: ``priors.TotalVariation(weight=0.01)``, or a denoiser of your own.",
    ),
    "object_constraint": Parameter(
        '{"phase", "absorbing"} or None',
        lambda x: x is None or _one_of("phase", "absorbing")(x),
        'After each epoch, make the magnitude 1 ("phase") or at most 1 ("absorbing").',
    ),
    "batch_size": Parameter(
        "int >= 1 or None",
        _count(1, optional=True),
        "Update this many windows at once, averaging where they overlap: for dense scans on a "
        "GPU. None gives exactly the sequential sweep.",
    ),
    "history_size": Parameter("int >= 1", _count(1), "Steps that L-BFGS remembers."),
    "n_presmooth": Parameter("int >= 0", _count(0), "Smoothing steps before the recursion, k1."),
    "n_postsmooth": Parameter("int >= 0", _count(0), "Smoothing steps after the recursion, k2."),
    "max_iter": Parameter("int >= 1", _count(1), "The most epochs that one `fit` runs."),
    "tol": Parameter(
        'float >= 0 or "auto"',
        lambda x: _one_of("auto")(x) or (_number(x) and x >= 0),
        "A number is the paper's criterion, which depends on the data's scale; 0 runs all of "
        '`max_iter`. "auto" stops when the image has settled.',
    ),
    "init": Parameter(
        'array of the object\'s shape, "dpc", "auto" or None',
        lambda x: not isinstance(x, str) or _one_of("dpc", "auto")(x),
        'The start. None is ones. "dpc" builds the phase from the frames\' centres of mass, and '
        'matches the magnitude to the counts. "auto" is the same, with no phase in the near field.',
    ),
    "overlap_ratio": Parameter(
        "float in [0, 1) or None",
        lambda x: x is None or (_number(x) and 0 <= x < 1),
        "Sets the step of the raster assumed for frames without positions. None is 0.5, "
        "with a warning.",
    ),
    "engine": Parameter(
        '{"auto", "compiled", "array"}',
        _one_of("auto", "compiled", "array"),
        'Numba loops, for NumPy input, or the array API. "auto" is compiled where it can be.',
    ),
    "n_jobs": Parameter(
        "non-zero int or None",
        lambda x: _count(-math.inf, optional=True)(x) and x != 0,
        "Threads of the compiled engine; -1 is all cores. With a fixed probe the result is the "
        "same for any number.",
    ),
    "memory_budget": Parameter(
        "number >= 1",
        lambda x: _number(x) and x >= 1,
        "Bytes for streamed frames, and as many again for a batch of the array engine.",
    ),
    "warm_start": Parameter(
        "bool", _flag, "Make `fit` continue from the last fit, for up to `max_iter` more epochs."
    ),
    "random_state": Parameter(
        "int >= 0, RandomState, Generator or None",
        lambda x: (
            _count(0, optional=True)(x)
            or isinstance(x, np.random.RandomState | np.random.Generator)
        ),
        "Seeds the order of the frames. None is a fresh seed.",
    ),
    "verbose": Parameter("int >= 0", lambda x: _flag(x) or _count(0)(x), "Show a progress bar."),
    "callback": Parameter(
        "callable or None",
        lambda x: x is None or callable(x),
        "Called with the estimator, fitted so far, after each epoch. A true result stops the fit. "
        "The fit goes on from whatever it writes to `reconstruction_` or another fitted array.",
    ),
}

# Where a name means something narrower to `BlindMAGPIE`.
BLIND_PARAMETERS = PARAMETERS | {
    "alpha": Parameter(
        "float > 0",
        lambda x: _number(x) and x > 0,
        "rPIE's regularisation of the window's step: ``u = alpha (max |Q|^2 - |Q|^2)``.",
    ),
    "batch_size": Parameter(
        "int >= 1 or None",
        _count(1, optional=True),
        "Frames that start from the same object and probe, and whose results are averaged. "
        "None is 1. Larger batches run on the array engine.",
    ),
    "n_jobs": PARAMETERS["n_jobs"]._replace(
        meaning="Threads for measuring a model. A sweep has one, as each frame changes the probe."
    ),
}

ATTRIBUTES = """\
reconstruction_ : array of shape (H, W)
    The complex object, with the probe's namespace, device and precision. Writing to it, or to
    any other fitted array, changes the model that is scored, saved and continued.
probe_ : array
    The probe: as it was given, unless refined.
positions_ : array of shape (N, 2)
    The positions, in the caller's coordinates.
origin_ : (int, int)
    The position of ``reconstruction_[0, 0]``.
geometry_ : Geometry or None
    That of the scan.
n_iter_ : int
    Epochs run, including those before a warm start.
converged_ : bool
    Whether `tol` stopped the fit.
history_ : dict of lists
    Per epoch: "residual", "criterion", relative "misfit", "alpha", "time" in seconds
    and "exact".
    Where that is false, each frame was measured during the sweep, just before its update.
    The last epoch is always exact. A `metrics.ErrorTracker` adds "error".
"""
SWEEP_ATTRIBUTES = """\
alpha_ : float
    The `alpha` of the last epoch.
slices_ : array of shape (n_slices, H, W)
    The object, upstream first. `reconstruction_` is their product.
gains_ : array of shape (N,) or None
    Each frame's gain, where refined.
background_ : array of shape (h, w) or None
    The counts under every frame, laid out like the frames, where refined.
probe_variations_ : array of shape (n_probe_variations, h, w) or None
    What is added to the probe's first mode, frame by frame.
probe_weights_ : array of shape (N, n_probe_variations) or None
    The complex weight of each variation in each frame.
"""


def _table_of(cls: type) -> dict[str, Parameter]:
    return getattr(cls, "_parameter_table", PARAMETERS)


def check_parameters(estimator: Any) -> None:
    kind = type(estimator)
    check_values(kind.__name__, _table_of(kind), **estimator.get_params(deep=False))


def check_values(owner: str, table: dict[str, Parameter] = PARAMETERS, /, **values: object) -> None:
    for name, value in values.items():
        parameter = table.get(name)
        if parameter and not parameter.allows(value):
            problem = f"{owner}'s {name} must be {parameter.kind}; got {value!r}."
            raise ValueError(f"{problem} {parameter.advice}".strip())


def documented(cls: type[T]) -> type[T]:
    """Fill in the {parameters} and {attributes} of an estimator's docstring."""
    defaults = {field.name: field.default for field in fields(cls)}  # type: ignore[arg-type]
    entries = [
        f"{name} : {kind}, default {defaults[name]!r}\n"
        + textwrap.fill(meaning, 92, initial_indent="    ", subsequent_indent="    ")
        for name, (kind, _, meaning, _) in _table_of(cls).items()
        if name in defaults
    ]
    text = inspect.cleandoc(cls.__doc__ or "").replace("{parameters}", "\n".join(entries))
    text = text.replace("{sweep attributes}\n", SWEEP_ATTRIBUTES)
    cls.__doc__ = text.replace("{attributes}\n", ATTRIBUTES)
    return cls
