"""A minimum as a differentiable function of what was minimised."""

from functools import partial

import jax
from jax import Array, lax

from jkf._fit.curvature import curvature
from jkf._fit.objective import Objective
from jkf._linalg.derivatives import custom_jvp, jvp_of_moving


@custom_jvp
def with_optimum_derivative(
    objective: Objective, x: Array, value: Array, scales: Array
) -> tuple[Array, Array]:
    """A minimum and its value, however they were found. `scales` are rough standard errors."""
    return x, value


def _differentiate(
    primals: tuple[Objective, Array, Array, Array], tangents: tuple[Objective, Array, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The minimum moves so that the gradient stays zero there."""
    objective, scales = primals[0], primals[3]
    x, value = with_optimum_derivative(*primals)

    def value_and_slope(objective: Objective) -> tuple[Array, Array]:
        return jax.value_and_grad(objective.loss)(x)

    def times_hessian(step: Array) -> Array:
        return jax.jvp(jax.grad(objective.loss), (x,), (step,))[1]

    d_value, d_slope = jvp_of_moving(value_and_slope, objective, tangents[0])[1]
    shape = curvature(objective, x, scales)
    solve = partial(lax.custom_linear_solve, solve=lambda _, b: shape.solve(b), symmetric=True)
    return (x, value), (-solve(times_hessian, d_slope), d_value)


with_optimum_derivative.defjvp(_differentiate, symbolic_zeros=True)
