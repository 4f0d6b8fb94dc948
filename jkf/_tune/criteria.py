"""The losses, each as a total over a log and the weight that it is a mean over."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jkf._inference.arguments import Arguments
from jkf._inference.filtering import PER_STEP, FilterResult, run_filter
from jkf._inference.smoothing import SmoothResult, run_smoother
from jkf._linalg.factor import ldl, reciprocal
from jkf._linalg.products import LOG_2PI, identity, mv
from jkf._model.angles import wrapped
from jkf._model.exporting import exportable
from jkf._model.results import result, static
from jkf._model.switching import DiscreteModel
from jkf._model.tracing import TracedFunction
from jkf._steps.screen import Screen
from jkf._tune.logs import Log
from jkf._tune.readings import reading_errors

OF_STATES = ("mse", "nll")
OF_READINGS = ("forecast", "held_out")
OWN = "own"
ESTIMATES = ("filtered", "predicted", "smoothed")


class Score(NamedTuple):
    total: Array
    weight: Array
    nis: Array
    """The filter's, beside what it expects."""
    status: Array
    """Of each series."""

    @property
    def loss(self) -> Array:
        return self.total / self.weight


@exportable
class UsualNis(NamedTuple):
    """Of a step that is no outlier, by its number of readings."""

    mean: Array
    limit: Array


class Estimates(NamedTuple):
    filtered: FilterResult
    smoothed: SmoothResult | None

    @property
    def scored(self) -> FilterResult | SmoothResult:
        return self.smoothed or self.filtered


def _are_finite(cov: Array) -> Array:
    """A state that is still diffuse has no estimate."""
    return jnp.isfinite(jnp.diagonal(lax.stop_gradient(cov), axis1=-2, axis2=-1))


def _sees_nothing_flat(model: DiscreteModel, cov: Array) -> Array:
    """For each reading of a linear model."""
    seen, flat = jnp.broadcast_arrays(vars(model)["H"] != 0, ~_are_finite(cov)[..., None, :])
    return ~jnp.any(seen & flat, axis=-1)


def _surprise(error: Array, cov: Array, known: Array) -> Array:
    """-log N(error; 0, cov) of the known states."""
    parts = ldl(jnp.where(known[:, None] & known[None], cov, identity(len(cov), cov)))
    squares = mv(parts.decorrelation, error) ** 2 * reciprocal(parts.pivots)
    logs = jnp.log(jnp.where(parts.pivots > 0, parts.pivots, 1)) + LOG_2PI
    terms = jnp.where(parts.pivots > 0, squares + logs, jnp.inf)
    return 0.5 * jnp.sum(jnp.where(known, terms, 0))


def _forecastable(out: FilterResult, observed: Array, horizon: int, diffuse: bool) -> Array:
    """The readings that have a forecast: there is a step to start from, and nothing diffuse."""
    steps = jnp.arange(observed.shape[-2], dtype=jnp.int32)
    steps = jnp.broadcast_to(steps[:, None], observed.shape)
    if not diffuse:
        return steps >= horizon
    unknown = jnp.any(observed & ~_are_finite(out.innovation_cov), axis=-1, keepdims=True)
    last_unknown = lax.cummax(jnp.where(unknown, steps, 0), axis=steps.ndim - 2)
    return steps >= last_unknown + horizon


@result
class Criterion:
    function: TracedFunction[Array] | None
    """The user's own loss, of a result and the truth."""
    screen: Screen | None
    usual: UsualNis
    kind: str = static()
    estimate: str = static()
    horizon: int = static()
    form: str = static()

    def _arguments(self, model: DiscreteModel, log: Log) -> Arguments:
        arguments = log.series.under(log.model_for(model)).under(self.screen)
        if log.lead_in is None:
            return arguments
        before = log.lead_in.under(log.model_for(model, lead_in=True)).under(self.screen)
        return arguments._replace(state=run_filter(before, self.form, ()).state)

    def estimates(self, arguments: Arguments) -> Estimates:
        """What no loss reads is dropped before it is compiled."""
        smoothed = run_smoother(arguments, self.form) if self.estimate == "smoothed" else None
        return Estimates(run_filter(arguments, self.form, tuple(PER_STEP)), smoothed)

    def _moments(self, found: Estimates) -> tuple[Array, Array]:
        if self.estimate == "predicted":
            return found.filtered.predicted_mean, found.filtered.predicted_cov
        out = found.scored
        return out.mean, out.cov

    def _errors(self, arguments: Arguments, found: Estimates, log: Log) -> tuple[Array, Array]:
        """With their weights."""
        (mean, cov), diffuse = self._moments(found), any(arguments.model.diffuse)
        assert log.target is not None and log.weights is not None
        if self.kind in OF_STATES:
            errors = wrapped(mean - log.target, arguments.model._angles.state)
            return errors, jnp.where(_are_finite(cov) if diffuse else True, log.weights, 0)
        wanted = arguments._replace(y=log.target, observed=log.weights > 0)
        if self.kind == "held_out":
            counts = _sees_nothing_flat(arguments.model, cov) if diffuse else True
            return reading_errors(wanted, mean, cov), jnp.where(counts, log.weights, 0)
        counts = _forecastable(found.filtered, log.series.counted, self.horizon, diffuse)
        errors = found.filtered.innovation
        if self.horizon > 1:
            errors = reading_errors(wanted, mean, cov, self.horizon - 1)
        return errors, jnp.where(counts, log.weights, 0)

    def _total(self, arguments: Arguments, found: Estimates, log: Log) -> tuple[Array, Array]:
        if self.function is not None:
            value = jnp.mean(self.function(found.scored, log.target))
            return value.astype(arguments.y.dtype), jnp.ones((), arguments.y.dtype)
        errors, weights = self._errors(arguments, found, log)
        errors = jnp.where(weights > 0, errors, 0)
        if self.kind != "nll":
            return jnp.sum(weights * errors**2), jnp.sum(weights)
        each = jnp.vectorize(_surprise, signature="(n),(n,n),(n)->()")
        return jnp.sum(each(errors, self._moments(found)[1], weights > 0)), jnp.sum(weights)

    def _nis(self, out: FilterResult, log: Log) -> Array:
        readings = jnp.sum(log.series.counted, axis=-1, dtype=jnp.int32)
        counts = (out.nis > 0) & (out.nis <= self.usual.limit[readings]) & ~out.rejected
        counts &= True if log.ended is None else ~log.ended[..., 0]
        expected = jnp.sum(jnp.where(counts, self.usual.mean[readings], 0))
        return jnp.sum(jnp.where(counts, out.nis, 0)) * reciprocal(expected)

    def score(self, model: DiscreteModel, log: Log) -> Score:
        arguments = self._arguments(model, log)
        found = self.estimates(arguments)
        status = found.scored.status
        return Score(*self._total(arguments, found, log), self._nis(found.filtered, log), status)
