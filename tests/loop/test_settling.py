"""Reusing a converged covariance must change nothing beyond rounding."""

import jax
import numpy as np
import pytest

import jkf
from tests import reference
from tests.cases import PER_STEP, SMOOTHED, agree, build, close, full_spec, series, slope

pytestmark = pytest.mark.optimized
STEPS = 3000


def two_states(f, h, q, p0=(1.0, 1.0)):
    fields = {"F": f, "H": [h], "Q": np.diag(q), "R": [[1]], "m0": [0, 0], "P0": np.diag(p0)}
    return {name: np.array(value, float) for name, value in fields.items()}


MODELS = {
    "quick": two_states([[0.5, 0.2], [0, 0.3]], [1, 1], [1, 1]),
    "slow": two_states([[1, 0], [0, 0.5]], [1, 1], [1e-5, 1]),
    "like 1/t": two_states(np.eye(2), [1, 0], [0, 0]),
    "growing": two_states([[1, 0.5], [0, 1]], [0, 1], [0.01, 0.1]),
    "creeping": two_states(np.eye(2), [1, 0], [1, 1e-14]),
    "tiny and unstable": two_states([[0.5, 0], [0, 1.005]], [1, 0], [1, 0], [1, 1e-40]),
    "periodic": two_states([[0, -1], [1, 0]], [0, 0], [0, 0], [1, 2]),
}


@pytest.mark.parametrize("form", ["joseph", "sqrt"])
@pytest.mark.parametrize("name", MODELS)
def test_slow_and_never_converging_models(name, form):
    spec, y = MODELS[name], series(steps=STEPS, m=1, missing=0)[0]
    y[2000:2003] = np.nan
    out, wanted = jkf.filter(build(spec), y, form=form), reference.kalman_filter(spec, y)
    agree(out, wanted, ("mean", "log_likelihood"), 1e-11)
    for i in range(2):
        np.testing.assert_allclose(out.cov[:, i, i], wanted.cov[:, i, i], rtol=2e-12)


@pytest.mark.slow
def test_gaps_that_come_and_go_with_every_field():
    spec, (y, u) = full_spec(), series(steps=900, missing=0)
    y[200:400, 0] = y[401, 1] = y[600:750] = y[-1] = np.nan
    model = build(spec)
    agree(jkf.filter(model, y, u), reference.kalman_filter(spec, y, u), PER_STEP, 1e-12)
    agree(jkf.smooth(model, y, u), reference.kalman_smoother(spec, y, u), SMOOTHED, 1e-12)

    score = jax.grad(jkf.log_likelihood)(model, y, u)
    through_the_loop = jax.grad(lambda m: jkf.filter(m, y, u, keep=()).log_likelihood)(model)
    for name in spec:
        close(getattr(score, name), getattr(through_the_loop, name), 1e-11, name)

    def with_scaled_q(h):
        return reference.kalman_filter(spec | {"Q": (1 + h) * spec["Q"]}, y, u).log_likelihood

    close(np.sum(score.Q * spec["Q"]), slope(with_scaled_q), 1e-8)
