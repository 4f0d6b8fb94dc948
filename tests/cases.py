"""Models and data that many tests share."""

from pathlib import Path

import numpy as np
import pytest

import jkf

FORMS = ("joseph", "standard", "information", "sqrt")
PER_STEP = (
    *("mean", "cov", "predicted_mean", "predicted_cov"),
    *("innovation", "innovation_cov", "gain", "nis"),
)
SMOOTHED = ("mean", "cov", "cross_cov", "log_likelihood")
ROOT = Path(__file__).parent.parent
NAN = np.nan


def slow_but_first(values):
    """Parameters of which `make test` takes the first, and `make test-all` all."""
    first, *rest = (value if isinstance(value, tuple) else (value,) for value in values)
    return [pytest.param(*first), *(pytest.param(*value, marks=pytest.mark.slow) for value in rest)]


every_form = pytest.mark.parametrize("form", slow_but_first(FORMS))


def noise(size, seed):
    return np.random.default_rng(seed).normal(size=size)


def unit(**changes):
    """The scalar model with F = H = Q = R = P0 = 1."""
    fields = {"F": 1.0, "H": 1.0, "Q": 1.0, "R": 1.0, "P0": 1.0} | changes
    typed = {k: np.float64(v) if isinstance(v, float | int) else v for k, v in fields.items()}
    return jkf.Model(**typed | {"diffuse": changes.get("diffuse", False)})


def covariance(rng, size, rank=None, lead=()):
    factor = rng.normal(size=(*lead, size, size + 2 if rank is None else rank))
    return factor @ factor.swapaxes(-1, -2) / size


def stable(rng, size, lead=(), radius=0.9):
    f = rng.normal(size=(*lead, size, size))
    return radius * f / np.abs(np.linalg.eigvals(f)).max(axis=-1)[..., None, None]


def plain_spec(seed=0, n=3, m=2):
    rng = np.random.default_rng(seed)
    return {
        "F": stable(rng, n),
        "H": rng.normal(size=(m, n)),
        "Q": covariance(rng, n),
        "R": covariance(rng, m),
        "m0": rng.normal(size=n),
        "P0": covariance(rng, n),
    }


def full_spec(seed=0, n=3, m=2, steps=None):
    """Every field in use, and every one varying if `steps` is given."""
    rng, lead = np.random.default_rng(seed), () if steps is None else (steps,)
    k, p = n + 1, 2
    joint = covariance(rng, k + m + 1, lead=lead)
    shapes = {"H": (m, n), "B": (n, p), "D": (m, p), "G": (n, k), "E": (m, m + 1)}
    shapes |= {"state_offset": (n,), "measurement_offset": (m,)}
    return {name: rng.normal(size=lead + shape) for name, shape in shapes.items()} | {
        "F": stable(rng, n, lead),
        "Q": joint[..., :k, :k],
        "R": joint[..., k:, k:],
        "N": joint[..., :k, k:],
        "m0": rng.normal(size=n),
        "P0": covariance(rng, n),
    }


def build(spec, **more):
    def mark(name, value):
        return jkf.per_step(value) if value.ndim == (2 if "offset" in name else 3) else value

    return jkf.Model(**{name: mark(name, value) for name, value in spec.items()} | more)


def series(seed=0, steps=12, m=2, missing=0.25, lead=()):
    """Measurements with gaps, one step wholly missing among them, and inputs."""
    rng = np.random.default_rng(seed + 1000)
    y = rng.normal(size=(*lead, steps, m))
    if missing:
        y[rng.random(y.shape) < missing] = NAN
        y[..., steps // 2, :] = NAN
    return y, rng.normal(size=(*lead, steps, 2))


def nile():
    return np.loadtxt(ROOT / "examples/data/nile.csv", delimiter=",", skiprows=1)[:, 1]


def close(actual, expected, tolerance=1e-10, name=""):
    """Equal shapes, and equal to within `tolerance` of the largest expected entry."""
    actual, expected = np.asarray(actual), np.asarray(expected, float)
    assert actual.shape == expected.shape, name
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=0) or 1.0
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * scale, err_msg=name)


def agree(actual, expected, names, tolerance=1e-10):
    for name in names:
        close(getattr(actual, name), getattr(expected, name), tolerance, name)


def slope(function, step=1e-3):
    """The derivative at 0, by central differences of fourth order."""
    far, near = (np.asarray(function(h)) - np.asarray(function(-h)) for h in (2 * step, step))
    return (8 * near - far) / (12 * step)
