"""Every route gives the reference's numbers and derivatives. A GPU's routes run here on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from jkf._loop.plan import Layout
from tests import reference
from tests.cases import NAN, build, close, full_spec, noise, plain_spec, series, slope

LANES, STACKED, ENTRIES = Layout.LANES, Layout.STACKED, Layout.ENTRIES
slow = pytest.mark.slow


def batch_of(kind, count, n):
    """A spec, the data, inputs, and a scale for R in each series and step or else None."""
    spec = full_spec(n=n) if kind == "every field" else plain_spec(n=n)
    y, u = series(steps=10, lead=(count,))
    if kind in ("same gaps", "every field"):
        y = np.where(np.isnan(y[0]), NAN, np.nan_to_num(y))
    scales = np.exp(noise((count, 10), 1)) if kind in ("own R", "one sharp") else None
    if kind == "one sharp":  # only this series takes the rare branches
        scales[count // 2, 3] = 1e-7
    return spec, y, u[0] if "B" in spec else None, scales


def with_noise(spec, theta, scale):
    r = spec["R"] if scale is None else scale[:, None, None] * spec["R"][None]
    return spec | {"F": theta[0] * spec["F"], "R": theta[1] * r}


ROUTES = [
    # device, kind, series, states, call, the layout, whether gains are shared
    ("cpu", "same gaps", 270, 2, "filter", LANES, True),
    ("cpu", "one sharp", 70, 2, "filter", LANES, False),
    pytest.param("cpu", "every field", 9, 2, "smooth", LANES, True, marks=slow),
    pytest.param("cpu", "one sharp", 17, 2, "smooth", LANES, False, marks=slow),
    pytest.param("cpu", "own gaps", 20, 2, "log_likelihood", LANES, False, marks=slow),
    pytest.param("cpu", "same gaps", 3, 33, "filter", STACKED, True, marks=slow),
    pytest.param("cpu", "one sharp", 17, 33, "log_likelihood", STACKED, False, marks=slow),
    ("gpu", "one sharp", 5, 2, "log_likelihood", ENTRIES, False),
    pytest.param("gpu", "same gaps", 9, 2, "filter", ENTRIES, True, marks=slow),
    pytest.param("gpu", "own R", 2, 1, "smooth", ENTRIES, False, marks=slow),
    pytest.param("gpu", "one sharp", 4, 7, "filter", STACKED, False, marks=slow),
]


@pytest.mark.parametrize(("device", "kind", "count", "n", "call", "layout", "shares"), ROUTES)
def test_values_and_gradients(plans, kind, count, n, call, layout, shares):
    spec, y, u, scales = batch_of(kind, count, n)
    checked = sorted({0, count // 2, count - 3 + (count < 3), count - 1})
    weights = np.zeros(count)
    weights[checked] = 1 + np.arange(len(checked))

    def ours(theta, y, scale):
        model = build(with_noise(spec, theta, scale))
        if call == "log_likelihood":
            return jkf.log_likelihood(model, y, u)
        return jnp.sum(jnp.sin(getattr(jkf, call)(model, y, u, keep="mean").mean))

    def by_reference(theta):
        def one(i):
            own = with_noise(spec, theta, None if scales is None else scales[i])
            run = reference.kalman_smoother if call == "smooth" else reference.kalman_filter
            out = run(own, y[i], u)
            return out.log_likelihood if call == "log_likelihood" else np.sin(out.mean).sum()

        return sum(weights[i] * one(i) for i in checked)

    def total(theta, y):
        return weights @ jax.vmap(ours, (None, 0, 0))(theta, y, scales)

    theta = np.array([1.0, 1.5])
    value, gradient = jax.jit(jax.value_and_grad(total))(theta, y)
    close(value, by_reference(theta), 1e-8)
    close(gradient, [slope(lambda h, e=e: by_reference(theta + h * e)) for e in np.eye(2)], 1e-6)
    assert (layout, shares) in {(plan.layout, plan.shares_gains) for plan in plans}


@slow
@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_models_by_runs(plans):
    specs, y = [plain_spec(seed, n=1) for seed in range(2)], noise((16, 1, 10, 2), 0)
    models = jkf.stack(list(map(build, specs)))
    out = jax.jit(lambda models, y: jkf.filter(models, y, keep="mean").mean)(models, y)
    close(out, [[reference.kalman_filter(spec, own).mean for spec in specs] for own in y[:, 0]])
    assert any(plan.shares_gains for plan in plans)


@slow
@pytest.mark.parametrize("device", ["cpu"])
def test_second_derivatives_of_shared_gains(plans):
    spec, y = plain_spec(n=1), noise((8, 10, 2), 0)

    def ours(q):
        each = jax.grad(lambda q, y: jkf.filter(build(spec | {"Q": q * spec["Q"]}), y).mean.sum())
        return jnp.sum(jax.vmap(each, (None, 0))(q, y) ** 2)

    def by_reference(q):
        def means(q):
            own = spec | {"Q": q * spec["Q"]}
            return np.array([reference.kalman_filter(own, one).mean.sum() for one in y])

        return np.sum(slope(lambda h: means(q + h)) ** 2)

    close(jax.jit(jax.grad(ours))(1.0), slope(lambda h: by_reference(1 + h), 1e-2), 1e-6)
    assert any(plan.shares_gains for plan in plans)


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("device", ["cpu", pytest.param("gpu", marks=slow)])
def test_different_systems_in_float32(plans, missing):
    scales = np.geomspace(1e-3, 10, 16, dtype=np.float32)
    spec = {name: np.float32(value) for name, value in plain_spec(n=2).items()}
    y = np.float32(noise((16, 150, 2), 0))
    y[3, 100] = y[9, 120, 0] = y[np.random.default_rng(0).random(y.shape) < missing] = NAN
    models = jax.vmap(lambda scale: build(spec | {"Q": scale * spec["Q"]}))(scales)
    out = jax.jit(lambda *given: jkf.filter(*given, keep=("mean", "cov")))(models, y)
    assert out.mean.dtype == np.float32
    for i in (0, 3, 9, 15):
        wanted = reference.kalman_filter(spec | {"Q": scales[i] * spec["Q"]}, y[i])
        close(out.mean[i], wanted.mean, 1e-5)
        close(out.cov[i], wanted.cov, 1e-5)
    assert {plan.layout for plan in plans} in ({LANES, Layout.IN_TURN}, {ENTRIES})


@slow
@pytest.mark.parametrize("device", ["gpu"])
def test_a_diffuse_prior_and_a_study_on_a_gpus_route(plans):
    y = noise((9, 20, 1), 0)
    level = jkf.models.local_level(0.0, R=1.0)
    close(jax.jit(lambda y: jkf.filter(level, y).mean[:, -1])(y), y.mean(axis=1))
    model = jkf.Model(F=0.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    study = jax.jit(lambda key: jkf.monte_carlo(key, model, 20, 64).rmse)(jax.random.key(0))
    x, y = (np.asarray(a) for a in jkf.simulate(jax.random.key(0), model, 20, runs=64))
    close(study, np.sqrt(np.mean((y / 2 - x) ** 2, axis=0)), 1e-5)
    assert {plan.layout for plan in plans} == {ENTRIES}


def indexed(x, u, params):
    moved = (params @ x).at[0].add(0.1 * jnp.sin(x[1])).at[1:].set(0.9 * x[jnp.array([2, 0])])
    return moved + 0.1 * jnp.tanh(x)


@pytest.mark.lenient
@pytest.mark.parametrize("count", [1, pytest.param(16, marks=slow)])
@pytest.mark.parametrize("safe", [True, pytest.param(False, marks=slow)])
def test_users_functions_go_into_the_kernel_if_they_can(count, safe):
    f, y = plain_spec()["F"], noise((count, 10, 1), 0)

    def h(x, u, params):
        return (x if safe else jnp.sort(x))[:1] + 0.1 * jnp.arctan2(x[1], 2.0)

    def likelihood(scale):
        model = jkf.NonlinearModel(indexed, h, np.eye(3), 1.0, [1, 2, 3], 1.0, params=scale * f)
        return jkf.log_likelihood(model, y.squeeze(0) if count == 1 else y).reshape(-1)[-1], model

    move, move_slope = jax.jit(indexed), jax.jit(jax.jacfwd(indexed))
    read, read_slope = jax.jit(h), jax.jit(jax.jacfwd(h))

    def by_hand(scale):
        mean, cov, total, given = np.array([1.0, 2, 3]), np.eye(3), 0, (None, scale * f)
        for value in y[-1]:
            c, miss = np.array(read_slope(mean, *given)), value - np.array(read(mean, *given))
            s = c @ cov @ c.T + 1
            gain = cov @ c.T / s
            mean, cov = mean + gain @ miss, cov - gain @ c @ cov
            total -= 0.5 * (np.log(2 * np.pi * s) + miss**2 / s).item()
            a = np.array(move_slope(mean, *given))
            mean, cov = np.array(move(mean, *given)), a @ cov @ a.T + np.eye(3)
        return total

    (value, model), gradient = jax.jit(jax.value_and_grad(likelihood, has_aux=True))(1.0)
    close(value, by_hand(1.0))
    close(gradient, slope(lambda step: by_hand(1 + step), 1e-4), 1e-6)
    said = str(jkf.explain(model, y))
    assert ("with f and h inside" in said, "uses sort" in said) == (safe, not safe)


def test_reverse_mode_needs_memory_only_for_a_tile():
    def scratch(count):
        def loss(f, y):
            def one(y):
                r = jkf.per_step(jnp.exp(y[:, :1, None]) * np.eye(2)[None])
                model = jkf.Model(F=f, H=np.eye(2, 4), Q=1.0, R=r, P0=1.0)
                return jkf.filter(model, y, keep="mean").mean.sum()

            return jax.vmap(one)(y).sum()

        given = np.eye(4), jax.ShapeDtypeStruct((count, 100, 2), float)
        return jax.jit(jax.grad(loss)).lower(*given).compile().memory_analysis().temp_size_in_bytes

    # One covariance for each step of each series would take 128 bytes.
    assert scratch(4096) / (4096 * 100) < 128
