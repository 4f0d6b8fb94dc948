"""The nonlinear model with Gaussian noise."""

import dataclasses
import math
from collections.abc import Collection, Iterable, Sequence
from typing import ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jkf._model.angles import Angles, read_angles, wrapped
from jkf._model.arrays import as_array, as_count, common_dtype, one_of
from jkf._model.assigning import GaussianModel
from jkf._model.base import BaseModel
from jkf._model.checks import check_finite
from jkf._model.dtypes import Numbers
from jkf._model.functions import Function, Signature, attempt, fix, widest_float
from jkf._model.held import HeldFunction, own_function, stamp
from jkf._model.shapes import FieldLike, PerStep, shape_field
from jkf._types import Numeric

NOISES = ("G", "Q", "R")
"""The fields that may be arrays or functions. A function is held under the name `_G`, and so on."""
FUNCTIONS = ("f", "h", "residual", "_G", "_Q", "_R")
_SERVED_BY = {"f": ("f", "_G", "_Q"), "h": ("h", "residual", "_R")}
_MOST_INPUTS = 32
"""Inputs of up to this length are tried on a function, to learn the shape of its result."""
_LATER_FIELDS: dict[str, object] = {
    **dict.fromkeys(("G", "_G", "_Q", "_R", "_sensors")),
    **{"state_angles": (), "measurement_angles": (), "iterations": 1},
}
"""What a pickle of release 0.1.0 lacks."""


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class NonlinearModel(GaussianModel):
    """A nonlinear model, filtered by linearising it at each step.

        x[t+1] = f(x[t], u[t], params) + G w[t]      w ~ N(0, Q)
        y[t]   = h(x[t], u[t], params) + v[t]        v ~ N(0, R)

    Without inputs, `u` is None. `params` is any pytree of numbers, and is differentiable.
    G, Q and R may be `per_step`, or functions of `(x, u, params)`, which the filter takes at its
    mean. G is `(n, k)`, and Q then `(k, k)`.

    `method="extended"` takes Jacobians. `"unscented"` fits a line through sigma points, placed
    by `sigma_points=(alpha, beta, kappa)`. With `iterations` above 1, an update linearises `h`
    again about its own result, and the smoother all of the model about the smoothed path.

    `state_angles` and `measurement_angles` list the entries that are angles in radians. Results
    hold them between -π and π. `residual(y, expected)` replaces `y - expected` in other cases.

    >>> model = jkf.NonlinearModel(lambda x, u, p: x, lambda x, u, p: x**2, Q=0, R=1, m0=1, P0=1)
    >>> jkf.filter(model, [4.0]).mean.round(4).tolist()
    [[2.2]]
    """

    f: Function
    h: Function
    Q: Float[Array, "... k k"]
    R: Float[Array, "... m m"]
    m0: Float[Array, "... n"]
    P0: Float[Array, "... n n"]
    params: PyTree
    method: str
    residual: Function | None
    sigma_points: tuple[float, float, float]
    G: Float[Array, "... n k"] | None
    state_angles: tuple[int, ...]
    measurement_angles: tuple[int, ...]
    iterations: int
    diffuse: tuple[bool, ...] = dataclasses.field(init=False)
    varying: tuple[str, ...] = dataclasses.field(init=False)

    ARRAYS: ClassVar[tuple[str, ...]] = ("m0", "P0", "G", "Q", "R", "params")
    REQUIRED: ClassVar = ("f", "h", "Q", "R", "P0")
    SETTINGS: ClassVar[tuple[str, ...]] = (
        *("diffuse", "varying", "_diagonal", "_params_ranks", "_sensors", *FUNCTIONS),
        *("method", "sigma_points", "state_angles", "measurement_angles", "iterations"),
    )

    def __init__(
        self,
        f: Function,
        h: Function,
        Q: FieldLike | Function,
        R: FieldLike | Function,
        m0: Numeric | None = None,
        P0: Numeric | None = None,
        *,
        params: PyTree = None,
        method: str = "extended",
        residual: Function | None = None,
        sigma_points: tuple[float, float, float] = (1.0, 2.0, 0.0),
        G: FieldLike | Function | None = None,
        state_angles: Sequence[int] = (),
        measurement_angles: Sequence[int] = (),
        iterations: int = 1,
    ) -> None:
        given = {name: value for name, value in locals().items() if name != "self"}
        self._assign(given | {"diffuse": False})

    @property
    def sensors(self) -> int:
        return vars(self)["_sensors"] or vars(self)["R"].shape[-1]

    @property
    def _typical(self) -> Array:
        return self.P0

    @property
    def _angles(self) -> Angles:
        return Angles(self.state_angles, self.measurement_angles)

    def _first_mean(self) -> Array:
        return wrapped(self.m0, self.state_angles)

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
        for name in given.keys() & set(NOISES):
            function = given[name] if callable(given[name]) else None
            given = given | {f"_{name}": function} | ({name: None} if function else {})
        super()._assign(given, batch)
        self._hold_functions()

    def __setstate__(self, fields: dict[str, object]) -> None:
        super().__setstate__(_LATER_FIELDS | fields)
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
        sources = ("m0", "P0", "G") if self.G is not None else ("m0", "P0", "Q")
        known = [own[name][-2:][0 if name == "G" else -1] for name in sources if own.get(name)]
        source = self.Q if self.G is None else self.G
        if not known and callable(source):
            known = [*self._shape_of(source, 1)]
        sizes = {"n": known[0] if known else 1}
        if callable(self.G) and "Q" in own:
            sizes["k"] = own["Q"][-1] if own["Q"] else self._columns_of_G(sizes["n"])
        if own.get("R"):
            sizes["m"] = own["R"][-1]
        else:
            sizes["m"] = math.prod(self._shape_of(self.h, sizes["n"]))
        vars(self)["_sensors"] = None if "R" in own else sizes["m"]
        return sizes

    def _shape_of(self, function: Function, states: int) -> tuple[int, ...]:
        """Of its result. If it fails whatever the inputs, the first call says why."""
        for inputs in (None, *range(1, _MOST_INPUTS + 1)):
            if found := attempt(function, self._signature(states, inputs), widest_float()):
                return found.shapes.shape
        return ()

    def _columns_of_G(self, states: int) -> int:
        shape = self._shape_of(vars(self)["_G"], states)
        return shape[1] if len(shape) == 2 else 1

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
        vars(self).update(
            iterations=as_count("iterations", self.iterations),
            state_angles=read_angles("state_angles", self.state_angles, len(self.diffuse), "state"),
            measurement_angles=read_angles(
                "measurement_angles", self.measurement_angles, self.sensors, "sensor"
            ),
        )
        points = self.sigma_points
        if len(points) != 3 or not points[0] ** 2 * (len(self.diffuse) + points[2]) > 0:
            raise ValueError(
                "sigma_points must be (alpha, beta, kappa) with alpha² (n + kappa) > 0, "
                f"but it is {points}."
            )

    def _as_of_now(self, u: Array | np.ndarray | None, names: str = "fh") -> Self:
        n, m = len(self.diffuse), self.sensors
        usual = self._signature(n, None if u is None else u.shape[-1])
        floats = common_dtype([self.P0]), getattr(self.P0, "weak_type", False)
        model = object.__new__(FixedModel)
        vars(model).update(vars(self), **dict.fromkeys(FUNCTIONS))
        if "f" not in names and callable(self.G):  # without G, Q says nothing of the states
            vars(model)["Q"] = None
        for name in (own for part in names for own in _SERVED_BY[part]):
            if (function := getattr(self, name)) is not None:
                signature = Signature(m) if name == "residual" else usual
                vars(model)[name] = fix(function, name.lstrip("_"), signature, *floats)
        model._check_results()
        return cast(Self, model)

    def _with_arrays_of(self, fixed: Self) -> Self:
        return self._with(**{name: vars(fixed)[name] for name in self.ARRAYS})


def has_noise_functions(model: BaseModel) -> bool:
    return any(vars(model).get(f"_{name}") is not None for name in NOISES)


def _array_or_function(name: str) -> property:
    return property(lambda model: getattr(model, f"_{name}") or vars(model)[name])


for _name in FUNCTIONS:  # in the class's body, a dataclass would take these for defaults
    setattr(NonlinearModel, _name, own_function(_name))
for _name in NOISES:
    setattr(NonlinearModel, _name, _array_or_function(_name))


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

    def _check_results(self) -> None:
        """Of the functions: their shapes must suit the model."""
        fields, n, m = vars(self), len(self.diffuse), self.sensors
        shapes = {name: fields[name].shapes.shape for name in FUNCTIONS if fields[name]}
        for name in shapes.keys() & {"f", "h", "residual"}:
            size, source = (n, "state") if name == "f" else (m, "row of R")
            if shapes[name] != (size,) and (size, shapes[name]) != (1, ()):
                raise ValueError(
                    f"{name} must return shape ({size},), one value for each {source}, "
                    f"but it returns shape {shapes[name]}."
                )
        sizes = {"n": n, "l": m}
        if fields["Q"] is not None:
            sizes["k"] = fields["Q"].shape[-1]
        elif "_G" not in shapes:
            sizes["k"] = n if fields["G"] is None else fields["G"].shape[-1]
        for name in (name for name in NOISES if f"_{name}" in shapes):
            try:
                shape_field(name, np.zeros(shapes[f"_{name}"]), 0, sizes)
            except ValueError as error:
                found = str(error).partition(". ")[0].rstrip(".")
                raise ValueError(f"As {name}(x, u, params) returns it, {found}.") from None

    def _with_arrays_of(self, fixed: Self) -> Self:
        return fixed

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
