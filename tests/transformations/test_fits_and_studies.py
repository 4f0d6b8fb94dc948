"""`fit` and `monte_carlo` under a few stacks, on models simple enough for a closed form."""

import jax
import numpy as np
import pytest

import jkf
from tests.cases import close, unit
from tests.transformations.stacks import THETA, Stack

pytestmark = pytest.mark.slow
Y = 3 * np.random.default_rng(0).normal(size=(3, 20, 1))


def check(stack, found, expected, tolerance):
    with stack.context():
        result = np.asarray(stack.of(found)(THETA))
    close(result, stack.by_differences(expected), tolerance)


@pytest.mark.parametrize(
    "stack",
    [
        Stack("grad", "vmap", "outside"),
        Stack("hessian", "scan", "outside"),
        Stack("value", "in_shardings", None),
    ],
    ids=str,
)
def test_fit(stack):
    """Without memory, the best R is the mean square less the state's variance."""

    def found(theta):
        model = unit(F=0.0, Q=1 + theta[0] ** 2, P0=1 + theta[0] ** 2)
        return jkf.fit(model, Y + theta[1], free="R").model.R[0, 0]

    check(stack, found, lambda theta: np.mean((Y + theta[1]) ** 2) - 1 - theta[0] ** 2, 1e-4)


@pytest.mark.parametrize(
    "stack",
    [
        Stack("grad", "vmap", "outside"),
        Stack("jvp", "scan", "inside"),
        Stack("value", "in_shardings", None),
    ],
    ids=str,
)
def test_monte_carlo(stack):
    def found(theta):
        model = unit(F=0.0, Q=1 + theta[0], R=2 + theta[1])
        return jkf.monte_carlo(jax.random.key(0), model, steps=3, runs=8).predicted_std[-1, 0]

    check(stack, found, lambda theta: (1 / (1 + theta[0]) + 1 / (2 + theta[1])) ** -0.5, 1e-6)
