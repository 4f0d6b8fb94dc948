"""Each form's error on hard problems, against 60-digit arithmetic."""

from typing import Any

import jax
import mpmath
import numpy as np

import jkf

FORMS = ("joseph", "standard", "information", "sqrt")


def nearly_equal_sensors(delta: float) -> tuple[Any, ...]:
    h = mpmath.matrix([[1, 1, 1], [1, 1, 1 + mpmath.mpf(delta)]])
    exact = mpmath.inverse(mpmath.eye(3) + h.T * h / mpmath.mpf(delta) ** 2)
    model = jkf.Model(F=np.eye(3), H=np.array(h.tolist(), float), Q=0.0, R=delta**2, P0=1.0)
    return model, np.zeros((1, 2)), exact


def wide_prior(variance: float) -> tuple[Any, ...]:
    """Without process noise, the first state is a straight-line fit to the measurements."""
    design = mpmath.matrix([[1, t] for t in range(10)])
    exact = mpmath.inverse(mpmath.eye(2) / variance + design.T * design)
    return jkf.models.constant_velocity(density=0.0, P0=variance), np.zeros((10, 1)), exact


def main() -> None:
    mpmath.mp.dps = 60
    smooth = jax.jit(jkf.smooth, static_argnames="form")
    print(f"\n| problem | {' | '.join(FORMS)} |\n{'| --- ' * 5}|")
    for name, problem, dtype in (
        ("sensors, δ = 1e-4, float64", nearly_equal_sensors(1e-4), np.float64),
        ("sensors, δ = 1e-8, float64", nearly_equal_sensors(1e-8), np.float64),
        ("sensors, δ = 1e-4, float32", nearly_equal_sensors(1e-4), np.float32),
        ("prior of 1e8, float64", wide_prior(1e8), np.float64),
        ("prior of 1e4, float32", wide_prior(1e4), np.float32),
        ("prior of 1e8, float32", wide_prior(1e8), np.float32),
    ):
        model, y = jax.tree.map(lambda a, dtype=dtype: a.astype(dtype), problem[:2])
        exact, cells = np.array(problem[2].tolist(), float), []
        for form in FORMS:
            out = smooth(model, y, form=form)
            error = np.linalg.norm(out.cov[0] - exact) / np.linalg.norm(exact)
            cells.append(f"{error:.0e}" + " *" * int(out.status == jkf.Status.ILL_CONDITIONED))
        print(f"| {name} | {' | '.join(cells)} |")
