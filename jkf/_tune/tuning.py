"""A loss as an objective of the search that fits use.

That search measures in units of log-likelihood. So a mean squared error is taken as the likelihood
of a hundred normal errors, whose logarithm makes every tolerance a relative one.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._fit.objective import Objective
from jkf._fit.structures import JOINT, FreeFields, Part
from jkf._inference.likelihood import Likelihood
from jkf._model.arrays import concrete
from jkf._model.base import BaseModel
from jkf._model.results import result
from jkf._model.switching import DiscreteModel, SwitchingModel, field_in
from jkf._passes.totals import Verdict
from jkf._tune.criteria import Criterion, Score
from jkf._tune.logs import Log
from jkf._types import ABSENT

_ERRORS = 100
_PULL = 0.05
"""How hard the scale is held. A loss that changes by less than twice this power of the scale
leaves it open."""
NOISES = ("Q", "R", "N", JOINT)


def frees_the_scale(model: BaseModel, fields: FreeFields) -> bool:
    """Whether the free numbers can multiply all the noise by one factor."""
    if isinstance(model, SwitchingModel) or any(callable(getattr(model, name)) for name in "QR"):
        return False
    parts = {part.name: part for part in fields.parts}

    def scales(name: str) -> bool:
        given, part = vars(model).get(name), parts.get(name) or parts.get(JOINT)
        if given is None or (part and (part.kind == "scale" or part.mask.all())):
            return True
        if part and part.kind == "mix" and part.mask.diagonal().all():
            return True
        if (values := concrete(given)) is None:  # `holds_no_entry` then has the last word
            return bool(part and part.kind == "entries" and part.mask.diagonal().all())
        return not np.any(values[..., ~part.mask] if part else values)

    return all(map(scales, "QRN"))


def holds_no_entry(model: BaseModel, fields: FreeFields) -> Array:
    """Whether the entries of the noise that lie outside a mask are zero."""
    masked = [own for own in fields.parts if own.kind == "entries" and own.name in NOISES]
    zeros = [jnp.all(own.mask | (vars(model)[own.name] == 0)) for own in masked]
    return jnp.all(jnp.array([True, *zeros]))


@result
class Tuning(Objective):
    """`given` is a `Build`, and `series` are those of the training log."""

    criterion: Criterion = ABSENT
    training: Log = ABSENT
    validation: Log | None = None
    floor: Array = ABSENT
    """A loss that is as good as zero."""
    pull: Array | None = None
    """Towards a consistent filter. None unless the loss may leave the scale of the noise open."""

    def flags(self, chosen: Mapping[str, bool]) -> np.ndarray:
        """For each number, that of its field."""
        return np.concatenate([np.full(size, chosen[part.name]) for part, size in self.parts])

    @property
    def parts(self) -> list[tuple[Part, int]]:
        parts = sorted(self.given._fields.parts, key=lambda part: part.name)
        return [(own, sum(map(np.size, jax.tree.leaves(self.params[own.name])))) for own in parts]

    @property
    def count(self) -> Array:
        return jnp.full((), _ERRORS, self.start.dtype)

    @property
    def rescaled(self) -> np.ndarray:
        return self.flags({name: field_in(name) != "params" for name in self.params})

    @property
    def may_run_away(self) -> bool:
        return self.validation is None and not self.given._fields.are_covariances

    @property
    def validates(self) -> bool:
        return self.validation is not None

    def variances(self, model: DiscreteModel) -> dict[str, int]:
        return {}

    def in_search_units(self, loss: Array) -> Array:
        if self.criterion.kind == "nll":
            return _ERRORS * loss
        size = jnp.log(jnp.abs(loss) + self.floor)
        # Below zero it is mirrored, so that it rises all the way.
        return _ERRORS / 2 * jnp.where(loss < 0, 2 * jnp.log(self.floor) - size, size)

    def in_own_units(self, value: Array) -> Array:
        if self.criterion.kind == "nll":
            return value / _ERRORS
        size, zero = 2 * value / _ERRORS, jnp.log(self.floor)
        return jnp.sign(size - zero) * (jnp.exp(zero + jnp.abs(size - zero)) - self.floor)

    def _off_scale(self, score: Score) -> Array | float:
        if self.pull is None:
            return 0.0
        distance = jnp.log(jnp.where(score.nis > 0, score.nis, 1))
        return _PULL * _ERRORS * self.pull * (jnp.sqrt(1 + distance**2) - 1)

    def _as_likelihood(self, value: Array, score: Score) -> Likelihood:
        return Likelihood(-value, Verdict(score.status, ABSENT, jnp.zeros_like(score.status)))

    def likelihood_of(self, score: Score) -> Likelihood:
        return self._as_likelihood(self.in_search_units(score.loss) + self._off_scale(score), score)

    def likelihood(self, model: DiscreteModel) -> Likelihood:
        return self.likelihood_of(self.criterion.score(model, self.training))

    def held_out_loss(self, x: Array) -> Array:
        assert self.validation is not None
        model = self.model(x)
        return self.held_out_loss_of(x, self.criterion.score(model, self.validation))

    def held_out_loss_of(self, x: Array, score: Score) -> Array:
        found = self._as_likelihood(self.in_search_units(score.loss), score)
        return self.loss_of(x, ABSENT, found)

    def sampled_loss(self, rows: Array, x: Array, whole: Array) -> Array:
        """Linear in the minibatch's total, so that its gradient has no bias."""
        log, model = self.training, self.model(x)
        score, share = self.criterion.score(model, log.some(rows)), len(rows) / len(log.series.y)
        weight = score.weight if log.weights is None else share * jnp.sum(log.weights)
        near = jax.lax.stop_gradient(self.in_own_units(whole))
        change = jax.jvp(self.in_search_units, (near,), (score.total / weight - near,))[1]
        shown = self.in_search_units(jax.lax.stop_gradient(score.loss))
        value = shown + (change - jax.lax.stop_gradient(change)) + self._off_scale(score)
        return self.loss_of(x, model, self._as_likelihood(value, score))

    def with_noise_times(self, x: Array, factor: Array) -> Array:
        scaled = self.flags({name: name in ("Q", "R", "P0", JOINT) for name in self.params})
        return jnp.where(scaled, x * jnp.sqrt(factor), x)
