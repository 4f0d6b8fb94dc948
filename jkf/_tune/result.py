"""The outcome of tuning, and its account in words."""

from collections.abc import Iterator
from typing import ClassVar, Generic, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jkf._fit.optimum import with_optimum_derivative
from jkf._fit.restarts import Found
from jkf._fit.result import Fitted, single_history, warn_of_failures
from jkf._fit.search import enough
from jkf._fit.status import FitStatus
from jkf._fit.structures import JOINT
from jkf._fit.task import Task
from jkf._linalg import flow
from jkf._linalg.derivatives import custom_jvp, jvp_of_moving
from jkf._model.arrays import concrete
from jkf._model.results import result
from jkf._model.status import EXPLANATIONS, Status, warn
from jkf._tune.criteria import Score
from jkf._tune.tuning import Tuning
from jkf._types import ABSENT

_REASONS = {
    FitStatus.MAX_STEPS: (
        "did not converge within max_steps. Raise it, or tune again from the model returned. An "
        "optimizer needs a learning rate that decays, or a validation set to stop it"
    ),
    FitStatus.STALLED: (
        "stalled where no step lowers the loss although its slope is not zero. In float32, use "
        "float64 or subtract an origin, and with an optimizer, lower its rate. A loss of your own "
        "may have a kink, or a gradient of NaN, as jnp.nanmean has: replace the truth's NaN before "
        "you subtract it"
    ),
    FitStatus.BAD_START: (
        "could not start, as the loss is not finite there, or the filter has lost its digits. Run "
        "jkf.filter on the first guess for the cause: in float32, subtract an origin or use "
        "float64. A loss of your own must leave out the truth's NaN. A true state has no density "
        "where the filter holds it to be exact, and no error where it is still diffuse"
    ),
    FitStatus.RUNAWAY: (
        "found no minimum: the loss keeps falling along a ridge on which an entry of the model "
        "grows without end. Hold that entry fixed"
    ),
}
_CONSISTENT_WITHIN = 0.05


@result
class TuneResult(Generic[Fitted]):
    """What `tune` returns. Independent ones add batch axes."""

    CODES: ClassVar = FitStatus

    model: Fitted
    """The tuned model."""
    params: dict[str, PyTree[Array]]
    """The free fields by name."""
    loss: Array
    """Of `model`, on the training data."""
    validation_loss: Array | None
    """Of `model`. None without validation."""
    converged: Array
    """Whether the search reached a minimum, or was stopped by the validation loss."""
    status: Array
    """A `FitStatus`."""
    steps: Array
    """How many the search took."""
    history: Array
    """The loss of the first guess, and after each step. It includes the small cost of an
    inconsistent scale. In a batch or under `jit` the last value is repeated."""
    validation_history: Array | None
    """The validation loss at the same points. None without validation."""
    nis: Array
    """The filter's mean NIS on the training data, over what it expects: 1 if it is consistent."""
    scale_set: Array
    """Whether the loss left the common scale of the noise open, so that `nis` has set it."""
    locked_out: Array
    """In how many series the gate has lost the state."""

    def _findings(self) -> Iterator[str]:
        status = FitStatus(int(self.status))
        if status in _REASONS:
            yield f"The search {_REASONS[status]}."
        if status == FitStatus.STOPPED_EARLY:
            yield "The model is that of the lowest validation loss, not the lowest training loss."
        if self.scale_set:
            yield (
                "The loss leaves the common scale of the noise open, so that is set to make the "
                "filter consistent: its mean NIS is what it expects."
            )
        elif status != FitStatus.BAD_START and not 0.5 < self.nis < 2:
            yield f"The filter is not consistent: its NIS is {self.nis:.3g} times what it expects."
        if self.locked_out:
            yield f"In {self.locked_out} series, {EXPLANATIONS[Status.LOCKED_OUT]}."

    @property
    def findings(self) -> tuple[str, ...]:
        """What to know before using the model, a sentence each."""
        if self.status.ndim:
            raise ValueError(
                "This result holds a batch. Pick one first: jax.tree.map(lambda a: a[i], tuned)."
            )
        return tuple(self._findings())

    def summary(self) -> str:
        """The losses before and after, and the findings."""
        findings = self.findings
        lines = [
            f"{FitStatus(int(self.status)).name} after {int(self.steps)} steps",
            f"loss {self.loss:.6g}, from {self.history[0]:.6g}",
        ]
        if self.validation_history is not None:
            first = self.validation_history[0]
            lines.append(f"validation loss {self.validation_loss:.6g}, from {first:.6g}")
        return "\n".join([*lines, *findings])


class _Point(NamedTuple):
    x: Array
    training: Score
    value: Array
    """In the units of the search, as is `held_out`."""
    validation: Score = ABSENT
    held_out: Array = ABSENT

    @staticmethod
    def at(tuning: Tuning, x: Array) -> "_Point":
        model, criterion = tuning.model(x), tuning.criterion
        training = criterion.score(model, tuning.training)
        value = tuning.loss_of(x, model, tuning.likelihood_of(training))
        if tuning.validation is None:
            return _Point(x, training, value)
        validation = criterion.score(model, tuning.validation)
        return _Point(x, training, value, validation, tuning.held_out_loss_of(x, validation))


def _first_and_last(tuning: Tuning, found: Array, movable: Array) -> tuple[_Point, _Point]:
    """The first guess, and the better of it and what was `found`, at a consistent scale.

    One loop visits them all, so that the filter is compiled once.
    """

    def visit(best: _Point, i: Array) -> tuple[_Point, _Point]:
        rescaled = tuning.with_noise_times(best.x, best.training.nis)
        x = jnp.where(i == 1, found, jnp.where(movable, rescaled, best.x))
        point = _Point.at(tuning, jnp.where(i == 0, tuning.start, x))
        is_worse = point.held_out is not None and best.held_out < point.held_out
        is_taken = jnp.where(i < 2, (i == 0) | ~jnp.asarray(is_worse), point.value < best.value)
        return flow.select(is_taken, point, best), point

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_Point.at, tuning, found))
    last, each = flow.scan(visit, blank, jnp.arange(2 if tuning.pull is None else 3))
    return jax.tree.map(lambda own: own[0], each), last


@custom_jvp
def _with_derivative(tuning: Tuning, point: _Point, scales: Array) -> _Point:
    return point


def _differentiate(primals: PyTree, tangents: PyTree) -> tuple[_Point, _Point]:
    tuning, point, scales = primals
    if tuning.validates:
        raise ValueError(
            "A tuning that validation may stop early has no derivative. Leave out validation, and "
            "take the loss of the tuned model on those data yourself."
        )

    def at_minimum(tuning: Tuning) -> _Point:
        return _Point.at(tuning, with_optimum_derivative(tuning, point.x, point.value, scales)[0])

    return jvp_of_moving(at_minimum, tuning, tangents[0])


_with_derivative.defjvp(_differentiate, symbolic_zeros=True)


def result_of(task: Task, found: Found) -> TuneResult:
    tuning, (outcome, movable) = task.objective, found
    assert isinstance(tuning, Tuning)
    path, fixed = outcome.path, lax.stop_gradient(tuning)
    first, last = _first_and_last(fixed, (path.watch or path).x, movable)
    is_short = last.value > path.value + enough(task, path.x)
    ended = (outcome.status == FitStatus.CONVERGED.value) & is_short & tuning.validates
    status = jnp.where(ended, FitStatus.STOPPED_EARLY.value, outcome.status)
    # To flee from rounding errors to a worse loss is no tuning.
    before, after = ((own.validation or own.training).loss for own in (first, last))
    has_fled = ~(first.value < jnp.inf) & (before < after)
    status = jnp.where((last.value < jnp.inf) & ~has_fled, status, FitStatus.BAD_START.value)

    held = cast(Tuning, tuning.holding(movable, last.x)) if task.optimizer else tuning
    last = _with_derivative(held, last, outcome.shape.scales)
    guess, built, params = tuning.given._given, tuning.model(last.x), {}
    for name in tuning.given._fields.names:  # what an optimiser froze comes back bit for bit
        own = tuning.flags({part: part in (name, JOINT) for part in tuning.params})
        params[name] = flow.select(jnp.any(movable & own), built._field(name), guess._field(name))

    def history(before: Score, values: Array) -> Array:
        return jnp.concatenate([before.loss[None], fixed.in_own_units(values)])

    statuses = jnp.hstack([own.status.ravel() for own in (last.training, last.validation) if own])
    nis = last.training.nis
    is_open = False if tuning.pull is None else tuning.pull > 0
    return TuneResult(
        model=guess._with(**params),
        params=params,
        loss=last.training.loss,
        validation_loss=last.validation and last.validation.loss,
        converged=(status == FitStatus.CONVERGED.value) | (status == FitStatus.STOPPED_EARLY.value),
        status=status,
        steps=path.steps + 1,
        history=history(first.training, path.history),
        validation_history=path.watch and history(first.validation, path.watch.history),
        nis=nis,
        scale_set=is_open & (jnp.abs(nis - 1) < _CONSISTENT_WITHIN),
        locked_out=jnp.sum(statuses == Status.LOCKED_OUT.value, dtype=jnp.int32),
    )


def conclude(tuned: TuneResult) -> TuneResult:
    """Warn of what went wrong, and trim the histories of a single result."""
    warn_of_failures(tuned.status, "Tuning", _REASONS)
    if (locked := concrete(tuned.locked_out)) is not None and locked.any():
        warn(f"LOCKED_OUT in {locked.sum()} series: {EXPLANATIONS[Status.LOCKED_OUT]}.")
    for name in ("history", "validation_history"):
        if (history := vars(tuned)[name]) is not None:
            vars(tuned)[name] = single_history(history, tuned.steps)
    return tuned
