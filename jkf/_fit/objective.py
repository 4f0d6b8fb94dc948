"""The loss of a fit, as a function of one flat vector of numbers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jkf._fit.structures import FreeFields
from jkf._inference.arguments import Arguments
from jkf._inference.likelihood import Likelihood, run_likelihood
from jkf._model.results import result, static


@result
class Objective:
    """One fit's data, and how to make a model from parameters."""

    params: Any
    """The start, which also gives the parameters their structure."""
    given: Any
    """What `build` needs beside the parameters."""
    y: Array
    u: Any
    build: Callable[[Any, Any], Any] = static()
    penalty: Callable[[Any], Array] | None = static()
    form: str = static()

    @property
    def start(self) -> Array:
        return ravel_pytree(self.params)[0]

    @property
    def count(self) -> Array:
        return jnp.maximum(jnp.sum(~jnp.isnan(self.y)), 1).astype(self.start.dtype)

    def unravel(self, x: Array) -> Any:
        return ravel_pytree(self.params)[1](x)

    def model(self, x: Array) -> Any:
        return self.build(self.unravel(x), self.given)

    def estimates(self, x: Array) -> Any:
        """What the user asked for: the free fields by name, or their own parameters."""
        if isinstance(self.build, FreeFields):
            model = self.model(x)
            return {name: vars(model)[name] for name in self.build.names}
        return self.unravel(x)

    def effective(self, x: Array) -> Array:
        """Which numbers the model depends on: not, say, a factor's unused upper triangle."""
        if isinstance(self.build, FreeFields):
            return jnp.ones(len(x), bool)
        arrays, pull_back = jax.vjp(lambda x: ravel_pytree(self.model(x))[0], x)
        return pull_back(jnp.sin(1 + jnp.arange(len(arrays), dtype=arrays.dtype)))[0] != 0

    def likelihood(self, model: Any) -> Likelihood:
        return run_likelihood(Arguments(model, self.y, self.u), self.form)

    def cost(self, x: Array) -> Array:
        """The penalty, which `fit` applies to the model and `fit_params` to the parameters."""
        if self.penalty is None:
            return jnp.zeros((), x.dtype)
        subject = self.model(x) if isinstance(self.build, FreeFields) else self.unravel(x)
        return jnp.sum(jnp.asarray(self.penalty(subject), x.dtype))

    def loss(self, x: Array, weight: float = 1.0) -> Array:
        """The negative log-likelihood plus the penalty. Infinite where it cannot be trusted."""
        model = self.model(x)
        out = self.likelihood(model)
        value = self.cost(x) - weight * jnp.sum(out.value).astype(x.dtype)
        sound = jnp.isfinite(value) & jnp.all(out.status == 0)
        if isinstance(self.build, FreeFields):
            sound &= self.build.admits(model)
        return jnp.where(sound, value, jnp.inf)

    def sampled_loss(self, key: Array, batch_size: int, x: Array, step: Array) -> Array:
        """An unbiased estimate of the loss, from some of the series."""
        series = len(self.y)
        rows = jax.random.choice(
            jax.random.fold_in(key, step), series, (batch_size,), replace=False
        )
        own_inputs = self.u is not None and self.u.ndim == self.y.ndim and len(self.u) == series
        u = self.u[rows] if own_inputs else self.u
        part = Objective(
            self.params, self.given, self.y[rows], u, self.build, self.penalty, self.form
        )
        return part.loss(x, series / batch_size)
