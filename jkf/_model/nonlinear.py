"""The nonlinear model with additive Gaussian noise."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf._model.arrays import as_array, common_dtype, one_of
from jkf._model.base import BaseModel
from jkf._model.checks import check_finite
from jkf._model.results import result, static
from jkf._model.shapes import PerStep


@result
class Functions:
    """A nonlinear model's functions as the steps call them: vector in, vector out."""

    params: Any
    f: Callable[..., Any] = static()
    h: Callable[..., Any] = static()
    residual: Callable[..., Any] | None = static()
    method: str = static()
    sigma_points: tuple[float, float, float] = static()

    def transition(self, x: Array, u: Any) -> Array:
        return jnp.asarray(self.f(x, u, self.params), x.dtype).reshape(-1)

    def measurement(self, x: Array, u: Any) -> Array:
        return jnp.asarray(self.h(x, u, self.params), x.dtype).reshape(-1)

    def difference(self, y: Array, other: Array) -> Array:
        if self.residual is None:
            return y - other
        return jnp.asarray(self.residual(y, other), y.dtype).reshape(-1)


def functions_of(model: Any) -> Functions | None:
    if not isinstance(model, NonlinearModel):
        return None
    return Functions(*(vars(model)[field.name] for field in dataclasses.fields(Functions)))


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class NonlinearModel(BaseModel):
    """A nonlinear model, filtered by linearising it at each step.

        x[t+1] = f(x[t], u[t], params) + w[t]      w ~ N(0, Q)
        y[t]   = h(x[t], u[t], params) + v[t]      v ~ N(0, R)

    Without inputs, `u` is None. `params` is any pytree of numbers, and is differentiable.
    `method="extended"` takes Jacobians. `"unscented"` fits a line through sigma points, placed
    by `sigma_points=(alpha, beta, kappa)`. `residual(y, expected)` replaces `y - expected`, as
    angles need. Q and R may be `per_step`.

    >>> model = jkf.NonlinearModel(lambda x, u, p: x, lambda x, u, p: x**2, Q=0, R=1, m0=1, P0=1)
    >>> jkf.filter(model, [4.0]).mean.round(4).tolist()
    [[2.2]]
    """

    f: Callable[..., Any]
    h: Callable[..., Any]
    Q: Float[Array, "... n n"]
    R: Float[Array, "... m m"]
    m0: Float[Array, "... n"]
    P0: Float[Array, "... n n"]
    params: Any
    method: str
    residual: Callable[..., Any] | None
    sigma_points: tuple[float, float, float]
    diffuse: tuple[bool, ...] = dataclasses.field(init=False)
    varying: tuple[str, ...] = dataclasses.field(init=False)

    ARRAYS: ClassVar = ("m0", "P0", "Q", "R", "params")
    REQUIRED: ClassVar = ("f", "h", "Q", "R", "P0")
    SETTINGS: ClassVar = (
        "diffuse",
        "varying",
        "f",
        "h",
        "method",
        "residual",
        "sigma_points",
        "_params_ranks",
    )

    def __init__(
        self,
        f: Callable[..., Any],
        h: Callable[..., Any],
        Q: Any,
        R: Any,
        m0: Any = None,
        P0: Any = None,
        *,
        params: Any = None,
        method: str = "extended",
        residual: Callable[..., Any] | None = None,
        sigma_points: tuple[float, float, float] = (1.0, 2.0, 0.0),
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        self._assign(given | {"diffuse": False})

    @property
    def sensors(self) -> int:
        return self.R.shape[-1]

    def _ranks(self) -> list[int]:
        return [*super()._ranks(), *vars(self)["_params_ranks"]]

    def _assign(self, given: dict[str, Any], batch: tuple[int, ...] = ()) -> None:
        if isinstance(given.get("P0"), str) or given.get("diffuse", False) is not False:
            raise ValueError("A nonlinear model is linearised around its prior, so give it a P0.")
        if "params" in given:
            given = given | _read_params(given["params"], batch)
        if "sigma_points" in given:
            given = given | {"sigma_points": tuple(map(float, given["sigma_points"]))}
        super()._assign(given, batch)

    def _first_sizes(self, arrays: dict[str, Any]) -> dict[str, int]:
        """Scalars say nothing of a size: the states come from any vector, the sensors from h."""
        own = {name: a.shape[name in self.varying :] for name, a in arrays.items()}
        n = next((own[name][-1] for name in ("m0", "P0", "Q") if own.get(name)), 1)
        if own["R"]:
            return {"n": n, "m": own["R"][-1]}
        try:
            return {"n": n, "m": self._shapes(n, None, "h")["h"].size}
        except (TypeError, IndexError, AttributeError):  # h needs inputs, which come later
            return {"n": n, "m": 1}

    def _shapes(self, states: int, u: Any, names: str) -> dict[str, Any]:
        ranks = iter(vars(self)["_params_ranks"])
        one = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(a.shape[a.ndim - next(ranks) :], a.dtype), self.params
        )
        x = jax.ShapeDtypeStruct((states,), common_dtype(jax.tree.leaves(one)))
        return {name: _result_shape(vars(self)[name], x, u, one) for name in names}

    def _check_together(self) -> None:
        one_of("method", self.method, ("extended", "unscented"))
        for name in ("f", "h", "residual"):
            if not (callable(function := vars(self)[name]) or function is None):
                raise ValueError(f"{name} must be a function, but it is {function!r}.")
        points = self.sigma_points
        if len(points) != 3 or not points[0] ** 2 * (len(self.diffuse) + points[2]) > 0:
            raise ValueError(
                "sigma_points must be (alpha, beta, kappa) with alpha² (n + kappa) > 0, "
                f"but it is {points}."
            )

    def _check_functions(self, u: Any, names: str = "fh") -> None:
        """Refuse a function whose result has the wrong shape. `u` is the inputs, if any."""
        n, m, dtype = len(self.diffuse), self.sensors, self.m0.dtype
        found = self._shapes(
            n, None if u is None else jax.ShapeDtypeStruct(u.shape[-1:], dtype), names
        )
        if self.residual is not None:
            found["residual"] = _result_shape(
                self.residual, *[jax.ShapeDtypeStruct((m,), dtype)] * 2
            )
        for name, out in found.items():
            size, source = (n, "state") if name == "f" else (m, "row of R")
            if out.shape != (size,) and (size, out.shape) != (1, ()):
                raise ValueError(
                    f"{name} must return shape ({size},), one value for each {source}, "
                    f"but it returns shape {out.shape}."
                )


@partial(jax.jit, static_argnums=0)
def _as_one_array(function: Callable[..., Any], *args: Any) -> Array:
    return jnp.asarray(function(*args))


def _result_shape(function: Callable[..., Any], *args: Any) -> Any:
    """`jit` remembers the answer, so a user's function is not traced again at every call."""
    return _as_one_array.eval_shape(function, *args)


def _read_params(params: Any, batch: tuple[int, ...]) -> dict[str, Any]:
    def read(leaf: Any) -> Array:
        if isinstance(leaf, PerStep):
            raise ValueError("params cannot be per_step. Pass what varies over time in u.")
        array = as_array("params", leaf)
        check_finite("params", array)
        return jnp.asarray(float(leaf) if type(leaf) in (int, float) else array * 1.0)

    params = jax.tree.map(read, params, is_leaf=lambda leaf: isinstance(leaf, PerStep))
    ranks = tuple(leaf.ndim for leaf in jax.tree.leaves(params))
    shared = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, batch + leaf.shape), params)
    return {"params": shared, "_params_ranks": ranks}
