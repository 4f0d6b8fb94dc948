"""A nonlinear model's functions as the steps call them."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from jkf._linalg.products import sandwich, symmetrize
from jkf._model.angles import Angles, wrapped
from jkf._model.base import BaseModel
from jkf._model.fields import Fields
from jkf._model.nonlinear import FUNCTIONS, FixedModel, NonlinearModel
from jkf._model.results import result, static
from jkf._model.shapes import shape_field
from jkf._model.tracing import TracedFunction
from jkf._types import SensorMatrix, Square, StateMatrix, StateVector


@result
class Functions:
    """Each gives an array of its full shape, in the float type of the state."""

    params: PyTree
    f: TracedFunction[Array]
    h: TracedFunction[Array]
    residual: TracedFunction[Array] | None
    G: TracedFunction[Array] | None
    Q: TracedFunction[Array] | None
    R: TracedFunction[Array] | None
    angles: Angles = static()
    method: str = static()
    sigma_points: tuple[float, float, float] = static()
    iterations: int = static()

    def transition(self, x: Array, u: Array | None) -> Array:
        return jnp.asarray(self.f(x, u, self.params), x.dtype).reshape(-1)

    def measurement(self, x: Array, u: Array | None) -> Array:
        return jnp.asarray(self.h(x, u, self.params), x.dtype).reshape(-1)

    def difference(self, y: Array, other: Array) -> Array:
        if self.residual is None:
            return wrapped(y - other, self.angles.measurement)
        own = jnp.asarray(self.residual(y, other), y.dtype).reshape(-1)
        return wrapped(own, self.angles.measurement)

    @property
    def shapes_process_noise(self) -> bool:
        return self.G is not None or self.Q is not None

    def _matrix(self, name: str, x: Array, u: Array | None, sizes: dict[str, int]) -> Array:
        value = jnp.asarray(getattr(self, name)(x, u, self.params), x.dtype)
        return jnp.asarray(shape_field(name, value, 0, sizes))

    def noise_source(
        self, x: StateVector, fields: Fields
    ) -> tuple[Float[Array, "states noises"] | None, Square]:
        """G and Q, if either is a function."""
        loading, cov = fields.loading, fields.source_cov
        if self.G is not None:
            sizes = {"n": len(x)} | ({} if cov is None else {"k": len(cov)})
            loading = self._matrix("G", x, fields.u, sizes)
        if self.Q is not None:
            cov = self._matrix("Q", x, fields.u, {"k": len(x if loading is None else loading.T)})
        return loading, symmetrize(cov)

    def process_noise(self, x: StateVector, fields: Fields) -> StateMatrix:
        """G Q Gᵀ."""
        if not self.shapes_process_noise:
            return fields.Q
        loading, cov = self.noise_source(x, fields)
        return cov if loading is None else symmetrize(sandwich(loading, cov))

    def measurement_noise(self, x: StateVector, fields: Fields, sensors: int) -> SensorMatrix:
        if self.R is None:
            return fields.R
        return symmetrize(self._matrix("R", x, fields.u, {"l": sensors}))


def functions_of(model: BaseModel) -> Functions | None:
    if not isinstance(model, NonlinearModel):
        return None
    held = {name.lstrip("_"): vars(model)[name] for name in FUNCTIONS}
    if not isinstance(model, FixedModel):
        held = {name: own and jax.tree_util.Partial(own) for name, own in held.items()}
    return Functions(
        params=model.params,
        angles=model._angles,
        method=model.method,
        sigma_points=model.sigma_points,
        iterations=model.iterations,
        **held,
    )
