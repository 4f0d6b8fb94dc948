"""The Riccati equation of a constant model, in discrete or continuous time."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._linalg import flow
from jkf._linalg.associative import Affine, Stretch
from jkf._linalg.factor import ldl, reciprocal
from jkf._linalg.products import diagonal, mm, mv, sandwich, symmetrize
from jkf._model.continuous import ContinuousModel
from jkf._model.fields import Fields, split_fields
from jkf._model.linear import Model
from jkf._model.results import result, static
from jkf._steps import forward
from jkf._steps.gaussian import Covariance, Noise


@result
class Terms:
    """The equation's terms at one P."""

    gain: Array
    predictor_gain: Array
    closed_loop: Array
    cov: Array
    change: Array
    """The next P less this one, or dP/dt."""
    information: Array
    """Hᵀ S⁻¹ H."""


def _covariance_out(first: Array, links: Array) -> Array:
    return flow.sweep(len(first), lambda _, x: jnp.where(x > 0, x, mv(links, x)), first)


@result
class Riccati:
    """In continuous time, F is A, and Q, R and N are densities."""

    fields: Fields
    continuous: bool = static()

    @staticmethod
    def of(model: Model | ContinuousModel) -> "Riccati":
        continuous = isinstance(model, ContinuousModel)
        own = split_fields(model._as_densities() if isinstance(model, ContinuousModel) else model)[
            0
        ]
        return Riccati(Fields(F=own.F, H=own.H, Q=own.Q, R=own.R, N=own.N), continuous)

    def rate(self) -> Array:
        """How fast the states move: 1 in discrete time, and where nothing tells."""
        rate = jnp.sqrt(jnp.max(jnp.abs(self.fields.F * self.fields.F.T)))
        return jnp.where(self.continuous & (rate > 0), rate, 1)

    def driven(self) -> Array:
        """The variance that the noise gives each state when it first gets there."""
        rate = self.rate()
        return _covariance_out(diagonal(self.fields.Q), (self.fields.F / rate) ** 2) / rate

    def unseen(self) -> Array:
        """The variance that the noisy sensors leave it when they first see it, or 0 if never."""
        f, rate = self.fields, self.rate()
        seen = _covariance_out(mv(f.H.T**2, reciprocal(diagonal(f.R))), (f.F.T / rate) ** 2)
        return reciprocal(seen / rate)

    def units(self) -> Array:
        """Each state's rough standard deviation, from how it is driven and how it is seen."""
        driven, unseen = self.driven(), self.unseen()
        both = jnp.sqrt(driven) * jnp.sqrt(unseen)
        both = both if self.continuous else jnp.maximum(both, driven)
        either = jnp.where(both > 0, both, driven + unseen)
        return jnp.sqrt(jnp.where((either > 0) & (either < jnp.inf), either, 1))

    def rescaled(self, units: Array) -> "Riccati":
        """The equation of the states x / units."""
        f, rows, columns = self.fields, units[:, None], units[None, :]
        n = None if f.N is None else f.N / rows
        moved = jnp.where(np.eye(len(units), dtype=bool), f.F, f.F * columns / rows)
        scaled = Fields(F=moved, H=f.H * columns, Q=f.Q / rows / columns, R=f.R, N=n)
        return Riccati(scaled, self.continuous)

    def at(self, p: Array) -> Terms:
        f = self.fields
        if self.continuous:
            inverse, cross = ldl(f.R).inverse(), mm(p, f.H.T) + (0 if f.N is None else f.N)
            gain, drift = mm(cross, inverse), mm(f.F, p)
            change = symmetrize(2 * drift + f.Q - mm(gain, cross.T))
            return Terms(gain, gain, f.F - mm(gain, f.H), p, change, sandwich(f.H.T, inverse))
        everything = jnp.ones(len(f.H), bool)
        gains = forward.update_covariance(
            "joseph", Covariance(p), f, Noise.of(f.R, False), everything
        )
        gain, precision, after, *_ = gains.correction
        ahead = forward.predictor_gain(f.F, f.H, gain, gains.noise_gain)
        change = forward.predict_covariance(after, f, None, gains.coupling).cov - p
        return Terms(gain, ahead, f.F - mm(ahead, f.H), after.cov, change, precision.between(f.H))


def as_stretch(terms: Terms) -> Stretch:
    """One discrete step, for the distance of P from the point where the terms were taken.

    That distance obeys a Riccati equation of its own, with no need of R⁻¹ or of correlated noise.
    """
    zero = jnp.zeros_like(terms.change[0])
    return Stretch(Affine(terms.closed_loop, zero, terms.change), zero, terms.information)


def check_constant(model: Model | ContinuousModel, caller: str, *, densities: bool = True) -> None:
    """Refuse a model without one Riccati equation."""
    if not isinstance(model, Model | ContinuousModel):
        raise ValueError(
            f"{caller} needs a jkf.Model or jkf.ContinuousModel, not a {type(model).__name__}."
        )
    for name in set(model.varying) - {"B", "D", "state_offset", "measurement_offset"}:
        raise ValueError(
            f"{caller} needs a constant model, but {name} is per_step. Pass model.at(t), "
            "or see jkf.gain_schedule."
        )
    if densities and isinstance(model, ContinuousModel) and model.R_density is None:
        raise ValueError(
            f"{caller} of a continuous model needs R_density, but this one has the R of a sample. "
            "Give R_density, or pass system.discretize(dt)."
        )
