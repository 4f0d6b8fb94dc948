"""The linear model in continuous time, and sampling it."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jkf._linalg import flow
from jkf._linalg.exponential import discretize
from jkf._linalg.lyapunov import solve_lyapunov
from jkf._linalg.products import mm, symmetrize, zero_outside
from jkf._model import checks
from jkf._model.arrays import as_floats, common_dtype, concrete
from jkf._model.assigning import GaussianModel
from jkf._model.base import STATIONARY
from jkf._model.fields import split_fields
from jkf._model.linear import Model
from jkf._model.shapes import FieldLike
from jkf._model.stationary import stationary_mean
from jkf._model.timestamps import intervals
from jkf._types import Numeric


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class ContinuousModel(GaussianModel):
    """A linear model in continuous time.

        dx/dt = A x + B u + G w          w is white, with spectral density Q
        y     = H x + D u + E v          v has covariance R in each sample, or density R_density

    `N` is the cross-density of w and v, and so goes with `R_density`. Shorthands and priors are
    those of `Model`. H, D, E and R may be `per_step`, with an entry for each sample.

    >>> system = jkf.ContinuousModel(A=[[0, 1], [0, 0]], G=[0, 1], H=[1, 0], Q=1, R=1, P0=1)
    >>> system.discretize(2.0).Q.round(4).tolist()
    [[2.6667, 2.0], [2.0, 2.0]]
    """

    A: Float[Array, "... n n"]
    H: Float[Array, "... m n"]
    Q: Float[Array, "... k k"]
    R: Float[Array, "... l l"] | None
    m0: Float[Array, "... n"] | str
    P0: Float[Array, "... n n"] | str | None
    R_density: Float[Array, "... l l"] | None
    B: Float[Array, "... n p"] | None
    D: Float[Array, "... m p"] | None
    G: Float[Array, "... n k"] | None
    E: Float[Array, "... m l"] | None
    N: Float[Array, "... k l"] | None
    diffuse: tuple[bool, ...]
    varying: tuple[str, ...] = dataclasses.field(init=False)

    ARRAYS: ClassVar = ("A", "H", "m0", "P0", "G", "E", "B", "D", "Q", "R", "R_density", "N")
    KEEPS_VARIANCES: ClassVar = False
    REQUIRED: ClassVar = ("A", "H", "Q")

    def __init__(
        self,
        A: FieldLike,
        H: FieldLike,
        Q: FieldLike,
        R: FieldLike | None = None,
        m0: Numeric | None = None,
        P0: Numeric | None = None,
        *,
        R_density: FieldLike | None = None,
        B: FieldLike | None = None,
        D: FieldLike | None = None,
        G: FieldLike | None = None,
        E: FieldLike | None = None,
        N: FieldLike | None = None,
        diffuse: bool | Sequence[bool] = False,
    ) -> None:
        given = locals()
        self._assign({name: given[name] for name in (*self.ARRAYS, "diffuse")})

    def _check_together(self) -> None:
        if (self.R is None) == (self.R_density is None):
            raise ValueError(
                "Give either R, the covariance of one sample, or R_density, but not both."
            )
        if self.N is not None and self.R_density is None:
            raise ValueError("N is a cross-density, so it needs R_density in place of R.")
        for name in set(self.varying) - set("HDER"):
            raise ValueError(
                f"Only H, D, E and R of a continuous model can be per_step, not {name}."
            )
        self._as_densities()._check_correlation()
        for field in ("P0", "m0"):
            if vars(self)[field] is STATIONARY:
                checks.check_stationary(field, self.A, self.diffuse, continuous=True)

    def _first_mean(self) -> Array:
        if isinstance(self.m0, str):
            return stationary_mean(self.A, None, self.diffuse, continuous=True)
        return self.m0

    def _as_model(self, **fields: object) -> Model:
        model = object.__new__(Model)
        vars(model).update({name: vars(self).get(name) for name in Model.ARRAYS + Model.SETTINGS})
        return model._with(**fields)

    def _as_densities(self) -> Model:
        """The fields under their discrete names, for code that serves both kinds of time."""
        return self._as_model(F=self.A, R=self.R if self.R_density is None else self.R_density)

    def _prior_cov(self) -> Array | str | None:
        if not isinstance(self.P0, str):
            return None if self.P0 is None else symmetrize(self.P0)
        settles, q = ~np.array(self.diffuse), split_fields(self._as_densities())[0].Q
        a = zero_outside(settles, self.A) - np.diag(~settles).astype(q.dtype)
        return solve_lyapunov(a, zero_outside(settles, q), continuous=True)

    def discretize(self, dt: Numeric) -> Model:
        """The exact model of samples `dt` apart, with u held between them.

            F = exp(A dt)      B = ∫ exp(A τ) dτ B      Q = ∫ exp(A τ) G Q Gᵀ exp(A τ)ᵀ dτ

        A density becomes R = R_density / dt. The result is differentiable in the model and `dt`.
        """
        step = as_floats("dt", dt)
        known = concrete(step)
        if step.ndim or not (known is None or 0 <= known < np.inf):
            raise ValueError(
                f"dt must be one finite number, not negative, but it is {dt}. "
                "For uneven steps, use at_times."
            )
        if self.R_density is not None and known == 0:
            raise ValueError("dt must be above 0, as a sample's variance is R_density / dt.")
        return _sampled(self, step, step)

    def at_times(self, timestamps: Numeric, *, unit: str = "s") -> Model:
        """The exact model of samples at sorted `timestamps`, which may be uneven or repeat.

        The prior holds at the first. Numbers are in the model's unit of time; dates and
        durations are counted in `unit`. After the last sample, the state stays where it is.
        Under `R_density`, a sample is the mean up to the next, and the last is like the one before.
        """
        steps = intervals(timestamps, unit)
        xp: ModuleType = np if isinstance(steps, np.ndarray) else jnp
        if self.R_density is not None and xp is np and not (len(steps) and steps.all()):
            raise ValueError(
                "With R_density each sample needs a duration, so timestamps must be distinct and "
                "at least two. Give R, the covariance of one sample, instead."
            )
        for name in self.varying:
            if (length := vars(self)[name].shape[-3]) != len(steps) + 1:
                raise ValueError(
                    f"{name} has {length} steps, but there are {len(steps) + 1} timestamps."
                )
        return _sampled(
            self, xp.append(steps, 0), xp.append(steps, steps[-1:] if len(steps) else 1)
        )


def _sample_one(system: ContinuousModel, steps: Array, durations: Array) -> dict[str, PyTree]:
    q = split_fields(system._as_densities())[0].Q

    def over(times: tuple[Array, Array]) -> dict[str, Array]:
        f, hold, noise = discretize(system.A, q, times[0])
        fields = {"F": f, "Q": noise}
        if system.B is not None:
            fields["B"] = mm(hold, system.B)
        if system.R_density is not None:
            fields["R"] = system.R_density / times[1]
        if system.N is not None:
            cross = system.N if system.G is None else mm(system.G, system.N)
            fields["N"] = mm(hold, cross) / times[1]
        return fields

    # Reverse mode would otherwise keep every doubling of every step.
    each = partial(jax.lax.map, jax.checkpoint(over)) if steps.ndim else over
    return each((steps, durations)) | {"m0": system._first_mean(), "P0": system._prior_cov()}


@jax.jit
def _sampled(system: ContinuousModel, steps: Array, durations: Array) -> Model:
    dtype, batch = common_dtype(jax.tree.leaves(system)), system.batch_shape
    system = jax.tree.map(lambda leaf: jax.lax.convert_element_type(leaf, dtype), system)
    one = partial(_sample_one, steps=steps.astype(dtype), durations=durations.astype(dtype))
    sample: Callable[..., dict[str, Array]] = partial(flow.on_automatic_axes, one)
    for _ in batch:
        sample = jax.vmap(sample)
    fields = sample(system._with_all_batch_axes(in_full=True) if batch else system)
    sampled = fields.keys() - {"m0", "P0"} if steps.ndim else set()
    varying = tuple(name for name in Model.ARRAYS if name in sampled or name in system.varying)
    return system._as_model(**fields, G=None, varying=varying)
