"""The loss of a fit, as a function of one flat vector of numbers."""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jkf._fit.status import refine_status
from jkf._fit.structures import FreeFields, Part
from jkf._inference.arguments import Arguments
from jkf._inference.likelihood import Likelihood, run_likelihood
from jkf._linalg.products import zero_outside
from jkf._loop.batching import batch_shape
from jkf._loop.gaps import KnownGaps
from jkf._loop.plan import FirstTry
from jkf._model.base import BaseModel
from jkf._model.dtypes import Numbers
from jkf._model.exporting import exportable
from jkf._model.results import result, static
from jkf._model.shapes import COVARIANCES
from jkf._model.status import Status
from jkf._model.switching import DiscreteModel
from jkf._model.tracing import TracedFunction
from jkf._steps.screen import Screen


@exportable
class Series(NamedTuple):
    """The data of one fit, which may be several series. The fields are those of `Arguments`."""

    y: Numbers
    u: Numbers | None
    length: Array | None = None
    gaps: KnownGaps | None = None
    first_try: FirstTry | None = None
    wants_score: Array | None = None
    observed: Numbers | None = None

    @staticmethod
    def pooled(arguments: Arguments) -> "Series":
        y, u = arguments.y, jax.tree.map(jnp.asarray, arguments.u)
        shape = batch_shape(y=(y, 2), u=(u, 2), model=(arguments.model, None))
        y, observed = jax.tree.map(
            lambda own: jnp.broadcast_to(own, shape + own.shape[-2:]), (y, arguments.observed)
        )
        return Series(y, u, arguments.length, arguments.gaps, observed=observed)

    @property
    def counted(self) -> Array:
        """Which values of `y` count."""
        return ~jnp.isnan(self.y) if self.observed is None else jnp.asarray(self.observed)

    @property
    def sizes(self) -> Array:
        """Those of the readings, and -1 for those that do not count."""
        return jnp.where(self.counted, jnp.abs(self.y), -1)

    def some(self, rows: Array) -> "Series":
        """Those series along the first axis."""
        y, u, observed = self.y, self.u, self.observed
        own_inputs = u is not None and u.ndim == y.ndim and len(u) == len(y)
        return self._replace(
            y=y[rows],
            u=u[rows] if own_inputs else u,  # type: ignore[index]
            observed=None if observed is None else observed[rows],
        )

    @property
    def steps(self) -> Array | int:
        return self.y.shape[-2] if self.length is None else self.length

    def under(self, model: DiscreteModel) -> Arguments:
        return Arguments(model, **self._asdict())


@exportable
class Starts(NamedTuple):
    """Points to search from, one in each row."""

    points: Array
    leeway: Array
    """A point is passed over if its loss lies so far above the least that a search has found."""


def rows_of(model: DiscreteModel, rows: Array, batch_axes: int) -> DiscreteModel:
    """For some of the series along the first of so many axes."""
    leaves, tree = jax.tree.flatten(model)
    pairs = zip(leaves, model._ranks(), strict=True)
    return jax.tree.unflatten(
        tree, [a[rows] if a.ndim - rank == batch_axes and len(a) > 1 else a for a, rank in pairs]
    )


@result
class Objective:
    """One fit's data, and how to make a model from parameters."""

    params: PyTree
    """The start, which also gives the parameters their structure."""
    given: PyTree
    """The model whose `fields` are free, or else the user's traced `build`."""
    series: Series
    penalty: TracedFunction[Array] | None
    fields: FreeFields | None = static()
    form: str = static()
    movable: Array | None = None
    """Which numbers count, if not all. The others keep their values in `params`."""
    screen: Screen | None = None
    """For Student-t noise."""
    starts: Starts | None = None
    """If there are several. The first is `start`."""

    def with_series(self, series: Series) -> "Objective":
        return dataclasses.replace(self, series=series)

    @property
    def start(self) -> Array:
        return ravel_pytree(self.params)[0]

    @property
    def count(self) -> Array:
        observed = jnp.sum(self.series.counted, dtype=jnp.int32)
        return jnp.maximum(observed, 1).astype(self.start.dtype)

    @property
    def parts(self) -> list[tuple[Part, int]]:
        """The free fields in the order of the numbers, and how many each has."""
        parts = () if self.fields is None else self.fields.parts
        return [(part, len(self.params[i])) for i, part in enumerate(parts)]

    @property
    def rescaled(self) -> np.ndarray:
        """The numbers that a user's optimiser sees as steps in units of their standard errors."""
        return np.full(len(self.start), self.fields is not None)

    @property
    def may_run_away(self) -> bool:
        """Covariances alone cannot grow without lowering the likelihood."""
        return self.fields is None or not self.fields.are_covariances

    @property
    def validates(self) -> bool:
        return False

    def judged(self, status: Array, guess: BaseModel, model: BaseModel) -> Array:
        """The verdict of a search, once the model at its end has been looked at."""
        return refine_status(status, guess, model, self.series.sizes, self.series.steps)

    def at_edge(self, x: Array) -> Array | None:
        """Which numbers have come to the end of their range. None if no number has one."""
        return None

    def estimates_of(self, numbers: Array) -> Array:
        """Which of the flattened `estimates` belong to these numbers, if `fields` is None."""
        return numbers

    def held_out_loss(self, x: Array) -> Array:
        raise NotImplementedError("Only an objective that validates has one.")

    def unravel(self, x: Array) -> PyTree:
        start, unravel = ravel_pytree(self.params)
        return unravel(x if self.movable is None else jnp.where(self.movable, x, start))

    def holding(self, movable: Array, x: Array) -> "Objective":
        """The objective of the `movable` numbers alone, with the others held at `x`."""
        return dataclasses.replace(self, params=self.unravel(x), movable=movable)

    def model(self, x: Array) -> DiscreteModel:
        if self.fields is None:
            return self.given(self.unravel(x))
        return cast(DiscreteModel, self.fields.build(self.unravel(x), self.given, self.movable))

    def estimates(self, x: Array) -> PyTree:
        """What the user asked for: the free fields by name, or their own parameters."""
        if self.fields is None:
            return self.unravel(x)
        model = self.model(x)
        return {name: model._field(name) for name in self.fields.names}

    def entries(self, x: Array) -> Array:
        """All the real numbers in the model, in one vector."""
        leaves = jax.tree.leaves(self.model(x))
        reals = [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
        return jnp.concatenate([leaf.astype(x.dtype).ravel() for leaf in reals])

    def effective(self, x: Array) -> Array:
        """Which numbers the model depends on: not, say, a factor's unused upper triangle."""
        if self.fields is not None:
            return jnp.ones(len(x), bool) if self.movable is None else self.movable

        def moves_the_model(x: Array) -> Array:
            entries, pull_back = jax.vjp(self.entries, x)
            return pull_back(jnp.sin(1 + jnp.arange(len(entries), dtype=x.dtype)))[0] != 0

        # A logarithm may end so low that its slope underflows.
        return jnp.any(jax.vmap(moves_the_model)(jnp.stack([x, self.start])), axis=0)

    def variances(self, model: DiscreteModel) -> dict[str, int]:
        """The sizes of the constant covariances that the numbers may move."""
        names = [name for field in COVARIANCES for name in model._names_of(field)]
        names = [name for name in names if self.fields is None or name in self.fields.names]
        covs = {name: model._field(name) for name in names if name not in model.varying}
        return {name: len(cov) for name, cov in covs.items() if getattr(cov, "ndim", 0) == 2}  # type: ignore[arg-type]

    def without_variance(self, model: DiscreteModel, dropped: Array) -> DiscreteModel:
        """With one of those variances at zero, counted through them all. None if it is negative."""
        changed, first = {}, 0
        for name, size in self.variances(model).items():
            numbers = np.arange(first, first + size, dtype=dropped.dtype)
            changed[name], first = (
                zero_outside(dropped != numbers, model._field(name)),
                first + size,
            )
        return model._with(**changed)

    def likelihood(self, model: DiscreteModel) -> Likelihood:
        return self._likelihood(self.series.under(model))

    def _likelihood(self, arguments: Arguments) -> Likelihood:
        return run_likelihood(arguments._replace(screen=self.screen), self.form)

    def cost(self, x: Array) -> Array:
        """The penalty, which `fit` applies to the model and `fit_params` to the parameters."""
        if self.penalty is None:
            return jnp.zeros((), x.dtype)
        subject = self.unravel(x) if self.fields is None else self.model(x)
        return jnp.sum(jnp.asarray(self.penalty(subject), x.dtype))

    def loss(self, x: Array) -> Array:
        """The negative log-likelihood plus the penalty. Infinite where it cannot be trusted."""
        model = self.model(x)
        return self.loss_of(x, model, self.likelihood(model))

    def loss_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(self.loss)(x)

    def loss_of(
        self, x: Array, model: DiscreteModel, out: Likelihood, weight: float = 1.0
    ) -> Array:
        value = self.cost(x) - weight * jnp.sum(out.value).astype(x.dtype)
        # A filter that is locked out has its errors counted like any others.
        is_sound = (out.status == 0) | (out.status == Status.LOCKED_OUT.value)
        sound = jnp.isfinite(value) & jnp.all(is_sound)
        if self.fields is not None:
            sound &= self.fields.admits(model)
        return jnp.where(sound, value, jnp.inf)

    def sampled_loss(self, rows: Array, x: Array, whole: Array) -> Array:
        """An unbiased estimate of the loss, from those series. `whole` is the loss nearby."""
        model, y = self.model(x), self.series.y
        some = self.series.some(rows).under(rows_of(model, rows, y.ndim - 2))
        return self.loss_of(x, model, self._likelihood(some), len(y) / len(rows))
