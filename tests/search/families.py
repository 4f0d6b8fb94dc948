"""Seeded generators of the models that people build.

Compilation is the cost of the search, so all cases of a family have the same shapes.
"""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import block_diag

from jkf import models
from tests.cases import covariance, full_spec, stable
from tests.search.case import AHEAD, Case, draw_data, draw_gaps, draw_probes

PERIODS = (4, 5, 6, 7, 12, 24, 48, 52.18, 100, 168, 365.25)


def _power(rng, low, high, size=None):
    return 10 ** rng.uniform(low, high, size)


def _variance(rng, size=None):
    return _power(rng, -7, 1, size) * (rng.random(size) < 0.6)


def _origin(rng):
    return _power(rng, 1, 7) if rng.random() < 0.3 else 0.0


def _singular(rng, size):
    """Small integers, so that it stays singular in any float type."""
    factor = rng.integers(-3, 4, (size, rng.integers(1, size)))
    return factor @ factor.T / 4


def _prior(rng, size):
    wide = _power(rng, 0, 12)
    some = np.where(rng.random(size) < 0.5, wide, _variance(rng, size))
    kinds = wide * np.eye(size), np.diag(some), _singular(rng, size), covariance(rng, size)
    return kinds[rng.choice(4, p=[0.55, 0.2, 0.1, 0.15])]


def _arrays(model):
    g = np.eye(len(model.F)) if model.G is None else np.array(model.G)
    return {"F": np.array(model.F), "H": np.array(model.H), "Q": g @ np.array(model.Q) @ g.T}


def _sum(rng, parts):
    spec = {name: block_diag(*(part[name] for part in parts)) for name in "FQ"}
    noise = _power(rng, -4, 2) * (rng.random() < 0.9 or not spec["Q"].any())
    return spec | {"H": np.hstack([part["H"] for part in parts]), "R": np.array([[noise]])}


def _level(rng):
    return _arrays(models.local_level(_variance(rng)))


def _trend(rng):
    return _arrays(models.local_linear_trend(_variance(rng), _variance(rng) / 100))


def _parts(rng, states, periods=PERIODS):
    """A level or a trend, and seasons until the states are used up. Parts may overlap."""
    parts = [(_level, _trend, _trend)[rng.integers(3)](rng)]
    while left := states - sum(len(part["F"]) for part in parts):
        period = float(rng.choice(periods))
        if left == 1:
            last = models.seasonal(2, _variance(rng))
            parts.append(_level(rng) if rng.random() < 0.3 else _arrays(last))
            continue
        most = int(period // 2) if period - 1 <= left else min(int(period // 2), left // 2)
        count = most if rng.random() < 0.7 else int(rng.integers(1, most + 1))
        parts.append(_arrays(models.seasonal(period, _variance(rng) / 10, harmonics=count)))
    return _sum(rng, parts)


def structural(rng, steps):
    return _parts(rng, 6)


def seasons(rng, steps):
    return _parts(rng, 13, (7, 12, 12, 24, 24, 52.18, 100))


def yearly(rng, steps):
    return _parts(rng, 8, (7, 168, 365.25, 365.25, 365.25))


def wide(rng, steps):
    return _parts(rng, 4) | {"P0": _prior(rng, 4)}


def modes(rng, steps):
    """Decaying and growing modes with little or no noise, on their own axes or mixed."""
    rates = rng.choice([0, 0.1, 0.5, -0.7, 0.9, 0.99, 1, 1, 1.02, 1.1, 1.3], 4, replace=False)
    axes = np.eye(4) if rng.random() < 0.6 else np.linalg.qr(rng.normal(size=(4, 4)))[0]
    return {
        "F": axes @ (np.diag(rates) + np.diag(rng.random(3) < 0.2, 1)) @ axes.T,
        "H": np.ones((1, 4)) if rng.random() < 0.5 else rng.normal(size=(1, 4)),
        "Q": np.diag(_variance(rng, 4)) * (rng.random() < 0.3),
        "R": _power(rng, -4, 1, (1, 1)),
        "P0": _prior(rng, 4),
    }


def _arma(rng, states):
    def polynomial(order, radii):
        roots = rng.choice(radii, order) * rng.choice([1, 1, -1], order) + 0j
        if order > 1 and rng.random() < 0.4:
            roots[:2] = roots[0] * np.exp(np.array([1j, -1j]) * rng.uniform(0, np.pi))
        return np.pad(np.atleast_1d(np.poly(roots)).real[1:], (0, states - order))

    slow = rng.choice([0.9, 0.99, 0.999])
    ar = -polynomial(rng.integers(1, states + 1), [0.2, 0.5, 0.7, 0.9])
    if rng.random() < 0.3:
        ar = -np.pad(np.poly([slow, rng.choice([0.5, 0.9, 0.99])])[1:], (0, states - 2))
    ma = polynomial(rng.integers(states), [0.1, 0.4, 0.8, 0.95, 1, 1.5])[:-1]
    model = models.arma(ar, ma, _power(rng, -2, 2))
    return {name: np.array(getattr(model, name)) for name in "FGHQ"}


def arma(rng, steps):
    return _arma(rng, 4) | {"R": np.array([[_variance(rng) * (rng.random() < 0.4)]])}


def trend_arma(rng, steps):
    trend, cycle = _trend(rng), _arma(rng, 3)
    noise = {"R": np.array([[_variance(rng)]]), "G": block_diag(np.eye(2), cycle["G"])}
    return _sum(rng, [trend, cycle]) | noise


def tracking(rng, steps):
    """Constant velocity in three dimensions, or acceleration in two and one measured speed."""
    options = {"dt": _power(rng, -3, 2), "density": _power(rng, -6, 2) * (rng.random() < 0.85)}
    make, dims = ((models.constant_velocity, 3), (models.constant_acceleration, 2))[rng.integers(2)]
    r = _power(rng, -6, 2) * (np.eye(3) if rng.random() < 0.6 else covariance(rng, 3))
    return _arrays(make(dims, **options)) | {"H": np.eye(3, 6), "R": r, "P0": _prior(rng, 6)}


def regression(rng, steps):
    t, noise = np.arange(steps), rng.normal(size=(3, steps))
    year = rng.integers(1900, 2020) + t / rng.choice([1, 4, 12])
    late = t >= rng.integers(steps)
    columns = (
        [year, noise[0], late],
        [year, year**2, noise[0]],
        [t, t**2, t**3],
        [noise[0], noise[0] + _power(rng, -6, -1) * noise[1], noise[2]],
        [1.7e9 + 86400 * t, 1013 + noise[0], 1e-6 * noise[1]],
        [late, ~late, noise[0]],
        [year, np.sin(t / 58.1), np.cos(t / 58.1)],
    )[rng.integers(7)]
    h = np.stack([np.ones(steps), *columns], axis=-1)
    sizes = np.abs(h).max(axis=0).clip(1e-9)
    q = np.diag(_variance(rng, 4) / sizes**2) * (rng.random() < 0.4)
    spec = {"F": np.eye(4), "H": h[:, None], "Q": q, "R": _power(rng, -3, 2, (1, 1))}
    return spec | {"start": 10 * rng.normal(size=4) / sizes}


def _dynamics(rng):
    if rng.random() < 0.5:
        return _arrays(models.constant_acceleration(dt=_power(rng, -2, 1), density=1.0))
    noises = covariance(rng, 3), _singular(rng, 3), np.diag(_power(rng, -6, 1, 3))
    return {"F": stable(rng, 3, radius=rng.choice([0.5, 0.95, 1])), "Q": noises[rng.integers(3)]}


def sensors(rng, steps):
    """Perfect, precise, repeated and nearly repeated sensors."""
    h = np.eye(3) if rng.random() < 0.5 else rng.normal(size=(3, 3))
    again = h[0], 2 * h[0], h[0] + _power(rng, -6, -1) * h[2], rng.normal(size=3)
    r = _power(rng, -10, 1, 3) * (rng.random(3) < 0.65)
    r[0] *= rng.random() < 0.7
    r[2] = r[0] if rng.random() < 0.6 else r[2]
    h = np.array([h[0], h[1], again[rng.integers(4)]])
    return _dynamics(rng) | {"H": h, "R": np.diag(r), "P0": _prior(rng, 3)}


def many(rng, steps):
    h = rng.normal(size=(32, 3))
    h = (h, 1 + _power(rng, -4, 0) * h, np.eye(3)[rng.integers(2, size=32)])[rng.integers(3)]
    r = np.diag(_power(rng, -6, 1) * _power(rng, 0, rng.choice([0, 1, 6]), 32))
    return _dynamics(rng) | {"H": h, "R": r + r.min() * (rng.random() < 0.2)}


def dense(rng, steps):
    """Every field in use, at noise levels far apart."""
    spec = full_spec(rng.integers(2**32), steps=steps)
    q, r = _power(rng, -4, 1), _power(rng, -4, 1)
    scales = {"F": rng.choice([0.3, 1, 1.15]), "Q": q * q, "R": r * r, "N": q * r}
    return spec | {name: spec[name] * scales[name] for name in scales} | {"P0": _prior(rng, 3)}


class Family(NamedTuple):
    draw: Callable
    steps: int
    diffuse: bool | tuple = False
    rarity: int = 1
    """It gets one case for this many of the others, as its oracle is slow."""


FAMILIES = {
    "structural": Family(structural, 60, True),
    "seasons": Family(seasons, 100, True, rarity=4),
    "yearly": Family(yearly, 730, True, rarity=50),
    "regression": Family(regression, 40, True),
    "trend_arma": Family(trend_arma, 40, (True, True, False, False, False)),
    "arma": Family(arma, 40),
    "wide": Family(wide, 40),
    "modes": Family(modes, 40),
    "tracking": Family(tracking, 30),
    "sensors": Family(sensors, 20),
    "sensors_diffuse": Family(sensors, 20, True),
    "many": Family(many, 4, True, rarity=2),
    "dense": Family(dense, 24),
    "dense_diffuse": Family(lambda rng, steps: dense(rng, None), 24, (True, False, True)),
}


def _in_other_units(rng, spec, y):
    """Powers of two, so that what is singular stays so."""
    x, z = (2.0 ** (rng.integers(-12, 13) + rng.integers(-5, 6, n)) for n in (len(spec["m0"]), 1))
    rows = {"F": x, "G": x, "B": x, "P0": x, "H": z, "E": z, "D": z}
    rows |= {name: unit for name, own, unit in (("Q", "G", x), ("R", "E", z)) if own not in spec}
    columns = {"F": 1 / x, "H": 1 / x} | {name: rows[name] for name in rows.keys() & {"P0", *"QR"}}
    factors = {name: np.outer(rows[name], columns.get(name, 1)) for name in rows}
    factors |= {"m0": x, "state_offset": x, "measurement_offset": z}
    return {name: value * factors.get(name, 1) for name, value in spec.items()}, y * z


def make_case(family, seed, dtype="float64"):
    """The case of this family and seed, rounded to `dtype`."""
    draw, steps, diffuse, _ = FAMILIES[family]
    rng = np.random.default_rng([zlib.crc32(family.encode()), seed])
    with jax.enable_x64(True):
        spec = draw(rng, steps + AHEAD)
    n = spec["F"].shape[-1]
    diffuse = tuple(np.broadcast_to(diffuse, n).tolist())
    start = spec.pop("start", 3 * rng.normal(size=n) * np.r_[1, 0.1, np.ones(n - 2)])
    spec.setdefault("m0", np.zeros(n))
    (start if diffuse[0] else spec["m0"])[0] += _origin(rng) * (diffuse[0] or "P0" in spec)
    if all(diffuse):
        spec.pop("P0", None)
    u = rng.normal(size=(steps + AHEAD, 2)) if "B" in spec else None
    # A wide prior mostly stands for ignorance, and the state itself is of ordinary size.
    truth = dict(spec)
    if "P0" in spec and rng.random() < 0.7:
        truth["P0"] = spec["P0"] / max(1, spec["P0"].max() / 100)
    y = draw_data(rng, truth, diffuse, start, steps, u)
    y[draw_gaps(rng, *y.shape)] = np.nan
    if rng.random() < 0.3:
        spec, y = _in_other_units(rng, spec, y)
    case = Case(spec, diffuse, y, u, draw_probes(rng, y, n))
    return case.with_each_array(lambda array: np.asarray(array, dtype))
