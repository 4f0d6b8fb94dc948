"""The nonlinear model with additive Gaussian noise."""

import dataclasses
from collections.abc import Collection, Iterable
from typing import ClassVar, Self, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jkf._model.arrays import as_array, common_dtype, one_of
from jkf._model.base import BaseModel
from jkf._model.checks import check_finite
from jkf._model.dtypes import Numbers
from jkf._model.functions import Function, Signature, attempt, fix, widest_float
from jkf._model.held import HeldFunction, own_function, stamp
from jkf._model.linear import Model
from jkf._model.results import result, static
from jkf._model.shapes import FieldLike, PerStep
from jkf._model.tracing import TracedFunction
from jkf._types import Numeric

FUNCTIONS = ("f", "h", "residual")


@result
class Functions:
    """A nonlinear model's functions as the steps call them: vector in, vector out."""

    params: PyTree
    f: TracedFunction[Array]
    h: TracedFunction[Array]
    residual: TracedFunction[Array] | None
    method: str = static()
    sigma_points: tuple[float, float, float] = static()

    def transition(self, x: Array, u: Array | None) -> Array:
        return jnp.asarray(self.f(x, u, self.params), x.dtype).reshape(-1)

    def measurement(self, x: Array, u: Array | None) -> Array:
        return jnp.asarray(self.h(x, u, self.params), x.dtype).reshape(-1)

    def difference(self, y: Array, other: Array) -> Array:
        if self.residual is None:
            return y - other
        return jnp.asarray(self.residual(y, other), y.dtype).reshape(-1)


def functions_of(model: BaseModel) -> Functions | None:
    if not isinstance(model, NonlinearModel):
        return None
    fields = {field.name: vars(model)[field.name] for field in dataclasses.fields(Functions)}
    if not isinstance(model, FixedModel):
        fields |= {name: fields[name] and jax.tree_util.Partial(fields[name]) for name in FUNCTIONS}
    return Functions(**fields)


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

    f: Function
    h: Function
    Q: Float[Array, "... n n"]
    R: Float[Array, "... m m"]
    m0: Float[Array, "... n"]
    P0: Float[Array, "... n n"]
    params: PyTree
    method: str
    residual: Function | None
    sigma_points: tuple[float, float, float]
    diffuse: tuple[bool, ...] = dataclasses.field(init=False)
    varying: tuple[str, ...] = dataclasses.field(init=False)

    ARRAYS: ClassVar[tuple[str, ...]] = ("m0", "P0", "Q", "R", "params")
    REQUIRED: ClassVar = ("f", "h", "Q", "R", "P0")
    SETTINGS: ClassVar[tuple[str, ...]] = (
        "diffuse",
        "varying",
        "_diagonal",
        "f",
        "h",
        "method",
        "residual",
        "sigma_points",
        "_params_ranks",
    )

    def __init__(
        self,
        f: Function,
        h: Function,
        Q: FieldLike,
        R: FieldLike,
        m0: Numeric | None = None,
        P0: Numeric | None = None,
        *,
        params: PyTree = None,
        method: str = "extended",
        residual: Function | None = None,
        sigma_points: tuple[float, float, float] = (1.0, 2.0, 0.0),
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        self._assign(given | {"diffuse": False})

    @property
    def sensors(self) -> int:
        return self.R.shape[-1]

    def _ranks(self) -> list[int]:
        return [*super()._ranks(), *vars(self)["_params_ranks"]]

    def _assign(self, given: dict[str, PyTree], batch: tuple[int, ...] = ()) -> None:
        if isinstance(given.get("P0"), str) or given.get("diffuse", False) is not False:
            raise ValueError("A nonlinear model is linearised around its prior, so give it a P0.")
        if "params" in given:
            given = given | _read_params(given["params"], batch)
        if "sigma_points" in given:
            given = given | {
                "sigma_points": tuple(map(float, cast(Iterable[float], given["sigma_points"])))
            }
        super()._assign(given, batch)
        self._hold_functions()

    def __setstate__(self, fields: dict[str, object]) -> None:
        super().__setstate__(fields)
        if not isinstance(fields["f"], HeldFunction):
            self._hold_functions()

    def _hold_functions(self) -> None:
        for name in FUNCTIONS:
            if (function := getattr(self, name)) is not None:
                size = self.sensors if name == "residual" else len(self.diffuse)
                signature = Signature(size) if name == "residual" else self._signature(size)
                vars(self)[name] = HeldFunction(function, stamp(function, signature))

    def _first_sizes(
        self, arrays: dict[str, Numbers], diagonals: Collection[str]
    ) -> dict[str, int]:
        """Scalars say nothing of a size: the states come from any vector, the sensors from h."""
        own = {name: a.shape[name in self.varying :] for name, a in arrays.items()}
        own |= {name: own[name] or (1,) for name in diagonals}
        n = next((own[name][-1] for name in ("m0", "P0", "Q") if own.get(name)), 1)
        if own["R"]:
            return {"n": n, "m": own["R"][-1]}
        h = attempt(self.h, self._signature(n), widest_float())  # it fails if it needs inputs
        return {"n": n, "m": h.shapes.size if h else 1}

    def _signature(self, states: int, inputs: int | None = None) -> Signature:
        leaves, structure = jax.tree.flatten(self.params)
        ranks = zip(leaves, vars(self)["_params_ranks"], strict=True)
        shapes = tuple(np.shape(leaf)[np.ndim(leaf) - rank :] for leaf, rank in ranks)
        return Signature(states, inputs, structure, shapes)

    def _check_together(self) -> None:
        one_of("method", self.method, ("extended", "unscented"))
        for name in FUNCTIONS:
            if not (callable(function := vars(self)[name]) or function is None):
                raise ValueError(f"{name} must be a function, but it is {function!r}.")
        points = self.sigma_points
        if len(points) != 3 or not points[0] ** 2 * (len(self.diffuse) + points[2]) > 0:
            raise ValueError(
                "sigma_points must be (alpha, beta, kappa) with alpha² (n + kappa) > 0, "
                f"but it is {points}."
            )

    def _as_of_now(self, u: Array | np.ndarray | None, names: str = "fh") -> Self:
        n, m, own = len(self.diffuse), self.sensors, vars(self)["Q"]
        signatures = dict.fromkeys(names, self._signature(n, None if u is None else u.shape[-1]))
        if "h" in names and self.residual is not None:
            signatures["residual"] = Signature(m)
        floats = common_dtype([own]), getattr(own, "weak_type", False)
        model = object.__new__(FixedModel)
        vars(model).update(vars(self), f=None, h=None, residual=None)
        for name, signature in signatures.items():
            fixed = vars(model)[name] = fix(getattr(self, name), name, signature, *floats)
            size, source = (n, "state") if name == "f" else (m, "row of R")
            if fixed.shapes.shape != (size,) and (size, fixed.shapes.shape) != (1, ()):
                raise ValueError(
                    f"{name} must return shape ({size},), one value for each {source}, "
                    f"but it returns shape {fixed.shapes.shape}."
                )
        return cast(Self, model)

    def _with_arrays_of(self, fixed: "NonlinearModel") -> Self:
        """The way back from `_as_of_now`, for a call that returns a model."""
        return self._with(**{name: vars(fixed)[name] for name in self.ARRAYS})


DiscreteModel: TypeAlias = Model | NonlinearModel

for _name in FUNCTIONS:  # in the class's body, a dataclass would take these for defaults
    setattr(NonlinearModel, _name, own_function(_name))


class FixedModel(NonlinearModel):
    """A model within one call. Its functions are traces, and what they close over is in its leaves.

    A function that the call does not use is None.
    """

    ARRAYS: ClassVar[tuple[str, ...]] = (*NonlinearModel.ARRAYS, *FUNCTIONS)
    SETTINGS: ClassVar[tuple[str, ...]] = tuple(
        name for name in NonlinearModel.SETTINGS if name not in FUNCTIONS
    )

    def _ranks(self) -> list[int]:
        functions = [fixed for name in FUNCTIONS if (fixed := vars(self)[name])]
        return [*super()._ranks(), *(rank for fixed in functions for rank in fixed.program.ranks)]

    def _hold_functions(self) -> None:
        """A trace needs no stamp."""

    def _as_of_now(self, u: Array | np.ndarray | None, names: str = "fh") -> Self:
        return self


def _read_params(params: PyTree, batch: tuple[int, ...]) -> dict[str, object]:
    def read(leaf: PyTree) -> Array:
        if isinstance(leaf, PerStep):
            raise ValueError("params cannot be per_step. Pass what varies over time in u.")
        array = as_array("params", leaf)
        check_finite("params", array)
        return jnp.asarray(float(leaf) if type(leaf) in (int, float) else array * 1.0)

    params = jax.tree.map(read, params, is_leaf=lambda leaf: isinstance(leaf, PerStep))
    ranks = tuple(leaf.ndim for leaf in jax.tree.leaves(params))
    shared = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, batch + leaf.shape), params)
    return {"params": shared, "_params_ranks": ranks}
