"""What a user passed to `tune`, checked."""

import inspect
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammainc
from jaxtyping import PyTree

from jkf._inference.arguments import Arguments, read_arguments, refuse_switching
from jkf._inference.gating import gate_limits
from jkf._linalg.symbolic import nominal, refuse_if_symbolic
from jkf._model import data
from jkf._model.arrays import as_count, as_floats, concrete, one_of
from jkf._model.checks import first_index
from jkf._model.dtypes import Numbers
from jkf._model.labels import check_same_times
from jkf._model.masks import masked, read_mask
from jkf._model.switching import DiscreteModel
from jkf._steps.screen import Screen
from jkf._tune.criteria import ESTIMATES, OF_READINGS, OF_STATES, OWN, UsualNis
from jkf._types import Numeric

LossFunction: TypeAlias = Callable[..., Array]
"""Of a result, or of a result and the truth."""
Validation: TypeAlias = float | Numeric | tuple[Numeric, ...] | Mapping[str, Numeric]

_HELD_OUT = 0.2
_USUAL = 0.999
"""Under Student-t noise, a NIS beyond this quantile is an outlier's."""


class Given(NamedTuple):
    """One set of data, as it came."""

    y: Numeric
    u: Numeric | None = None
    truth: Numeric | None = None
    mask: Numeric | None = None
    weights: Numeric | None = None
    held_out: Numeric | None = None


class Data(NamedTuple):
    """The same, checked. The arrays broadcast with each other."""

    arguments: Arguments
    target: Numbers | None
    weights: Numbers | None
    ended: Numbers | None = None
    """The steps whose readings are made up, as their series has ended."""


class Choice(NamedTuple):
    kind: str
    estimate: str
    horizon: int

    @staticmethod
    def read(
        loss: str | LossFunction, estimate: str | None, horizon: int | None, given: Given
    ) -> "Choice":
        kind = (
            OWN
            if callable(loss)
            else one_of("Unless it is a function, loss", loss, OF_STATES + OF_READINGS)
        )
        if kind in OF_STATES and given.truth is None:
            raise ValueError(
                f"loss={kind!r} needs the true states: pass truth=, by name. Without them, use "
                "loss='forecast' or 'held_out', or jkf.fit."
            )
        options = {
            "truth": (given.truth, (*OF_STATES, OWN)),
            "estimate": (estimate, (*OF_STATES, OWN)),
            "weights": (given.weights, OF_STATES + OF_READINGS),
            "horizon": (horizon, ("forecast",)),
            "held_out": (given.held_out, ("held_out",)),
        }
        for name, (value, kinds) in options.items():
            if value is not None and kind not in kinds:
                this = "A function as the loss" if kind == OWN else f"loss={kind!r}"
                raise ValueError(f"{this} has no use for {name}. Leave it out.")
        usual = {"forecast": "predicted", "held_out": "smoothed"}.get(kind, "filtered")
        estimate = usual if estimate is None else one_of("estimate", estimate, ESTIMATES)
        return Choice(kind, estimate, 1 if horizon is None else as_count("horizon", horizon))


def _read_truth(truth: Numeric, arguments: Arguments) -> Numbers:
    try:
        states = data.read_series("truth", truth, len(arguments.model.diffuse), "state")
    except ValueError as error:
        raise ValueError(f"{error} Fill the states that are not known with NaN.") from None
    expected = (*arguments.batch_shape, arguments.y.shape[-2], states.shape[-1])
    if states.shape not in (expected, expected[-2:]):
        raise ValueError(
            f"truth must have shape {expected}, a row for each step of y, but it has shape "
            f"{states.shape}. NaN marks what is not known."
        )
    if (values := concrete(states)) is not None and np.isinf(values).any():
        raise ValueError(
            f"truth must not be infinite, but truth{first_index(np.isinf(values))} is. "
            "Mark what is not known with NaN."
        )
    return as_floats("truth", states)


def _read_weights(weights: Numeric | None, target: Numbers, kind: str) -> Numbers:
    if weights is None:
        return np.ones(target.shape[-1])
    array, noun = as_floats("weights", weights), "state" if kind in OF_STATES else "sensor"
    pairs = zip(reversed(array.shape), reversed(target.shape), strict=False)
    if not 0 < array.ndim <= target.ndim or any(a not in (1, b) for a, b in pairs):
        raise ValueError(
            f"weights must have shape ({target.shape[-1]},), one for each {noun}, or broadcast to "
            f"{target.shape}, but it has shape {array.shape}."
        )
    values = concrete(array)
    if values is not None and not ((values >= 0) & (values < np.inf)).all():
        raise ValueError("weights must be finite and not negative.")
    if values is not None and kind == "nll" and not np.isin(values, (0, 1)).all():
        raise ValueError("With loss='nll', weights pick the states that count: use 0 and 1.")
    return array


def read_share(name: str, share: object, count: int, noun: str) -> int:
    """How many of so many that is."""
    refuse_if_symbolic(count, f"A share as {name}")
    value = concrete(share)
    if value is None or not 0 < value < 1 or not 0 < round(float(value) * count) < count:
        raise ValueError(
            f"As a share, {name} must be a plain number that takes some of the {count} {noun} and "
            f"leaves some, such as 0.2, but it is {share}."
        )
    return round(float(value) * count)


def is_share(value: object) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


def _read_hidden(held_out: Numeric | None, y: tuple[int, ...]) -> Numbers:
    """A share is the same steps of every series, so that they can share their gains."""
    if held_out is not None and not is_share(held_out):
        return read_mask("held_out", held_out, y)
    count = read_share("held_out", _HELD_OUT if held_out is None else held_out, y[-2], "steps")
    return np.random.default_rng(0).permutation(y[-2])[:, None] < count


def _both(flags: Numbers, others: Numbers) -> Numbers:
    xp: ModuleType = jnp if isinstance(flags, Array) or isinstance(others, Array) else np
    return xp.logical_and(*xp.broadcast_arrays(flags, others))


def read_data(model: DiscreteModel, given: Given, choice: Choice, screen: Screen | None) -> Data:
    mask = True if given.mask is None else given.mask
    if choice.kind == "held_out" or choice.horizon > 1:
        cure = "Use a truth, or loss='forecast' with a horizon of 1."
        refuse_switching(model, "loss='held_out', or a longer horizon,", cure)
    arguments = read_arguments(model, given.y, given.u, mask=mask).under(screen)
    data.refuse_unfittable(arguments.y, arguments.observed)
    if choice.kind in OF_READINGS:
        target, known = arguments.y, arguments.observed
    elif given.truth is not None:
        check_same_times(given.y, given.truth, "truth")
        truth = _read_truth(given.truth, arguments)
        if choice.kind == OWN:
            return Data(arguments, truth, None)
        target, known = masked(truth, True)
    else:
        return Data(arguments, None, None)
    assert known is not None

    if choice.kind == "held_out":
        hidden = _read_hidden(given.held_out, target.shape)
        shown, known = _both(known, ~hidden), _both(known, hidden)
        arguments = read_arguments(model, target, arguments.u, mask=shown).under(screen)
    if choice.kind == "forecast" and choice.horizon >= nominal(target.shape[-2]):
        raise ValueError(
            f"horizon must be less than the {target.shape[-2]} steps of y, but it is "
            f"{choice.horizon}."
        )
    weights = _read_weights(given.weights, target, choice.kind)
    xp: ModuleType = jnp if isinstance(known, Array) or isinstance(weights, Array) else np
    weights = xp.where(*xp.broadcast_arrays(known, weights), 0)
    if (values := concrete(weights)) is not None and not values.any():
        what = "truth" if choice.kind in OF_STATES else "the readings that are scored"
        raise ValueError(
            f"There is nothing to tune to: no entry of {what} is known and has weight."
        )
    return Data(arguments, target, weights)


def read_validation(validation: Validation, training: Given) -> Given:
    """What is left out of it is as in the training data, if it holds for any data."""
    required = [name for name in ("y", "u", "truth") if getattr(training, name) is not None]
    if isinstance(validation, Mapping):
        parts = {
            one_of("Each key of validation", k, Given._fields): v for k, v in validation.items()
        }
    else:
        values = validation if isinstance(validation, tuple) else (validation,)
        parts = dict(zip(required, values, strict=True)) if len(values) == len(required) else {}
    for name in ("weights", "held_out"):
        if (own := getattr(training, name)) is not None:
            if np.ndim(own) == (name == "weights"):
                parts.setdefault(name, own)
            required.append(name)
    if set(parts) - {"mask"} != set(required):
        raise ValueError(
            f"validation must be a share, or a dict of {', '.join(required)}, as the training data "
            "have, and perhaps mask. Those of y, u and truth may also be a tuple, in that order."
        )
    return Given(**parts)


def taking_truth(loss: LossFunction, has_truth: bool) -> Callable[[PyTree, Array | None], Array]:
    """With two arguments, whether the user's has one or two."""
    try:
        inspect.signature(loss).bind(*[None] * (1 + has_truth))
    except TypeError:
        call = (
            "loss(result, truth), as truth is given" if has_truth else "loss(result), or pass truth"
        )
        raise ValueError(f"loss must be a function that can be called as {call}.") from None
    return lambda out, truth: jnp.asarray(loss(out, truth) if has_truth else loss(out))


def usual_nis(screen: Screen | None, sensors: int) -> UsualNis:
    freedoms: PyTree = np.arange(sensors + 1.0)
    if screen is None:
        return UsualNis(freedoms, freedoms + np.inf)
    limits: PyTree = gate_limits(_USUAL, sensors) if screen.limits is None else screen.limits
    half, edge = (jnp.asarray(own[1:] / 2, float) for own in (freedoms, limits))
    return UsualNis(
        jnp.pad(2 * half * gammainc(half + 1, edge) / gammainc(half, edge), (1, 0)), limits
    )
