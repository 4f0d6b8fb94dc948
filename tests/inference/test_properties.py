"""Properties over random sizes, ranks, gaps and scales. Few sizes keep compilation short."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jkf
from tests import reference
from tests.cases import FORMS, SMOOTHED, agree, build, close, covariance, plain_spec, series

STEPS = 12


@st.composite
def problems(draw):
    n, m = draw(st.sampled_from([(3, 2), (2, 4), (5, 1)]))
    seed = draw(st.integers(0, 10**6))
    rng = np.random.default_rng(seed)
    spec = plain_spec(seed, n, m)
    spec |= {name: covariance(rng, n, draw(st.integers(0, n))) for name in ("Q", "P0")}
    return spec, series(seed, STEPS, m, draw(st.sampled_from([0, 0.2, 0.7])))[0], rng


@settings(max_examples=60)
@given(problems())
@pytest.mark.slow
def test_forms_agree_with_direct_conditioning(problem):
    spec, y, _ = problem
    expected = reference.conditioned(spec, y)
    for form in FORMS:
        agree(jkf.smooth(build(spec), y, form=form), expected, SMOOTHED, 1e-8)


def rescaled(spec, states, sensors):
    return {
        "F": spec["F"] * np.outer(states, 1 / states),
        "H": spec["H"] * np.outer(sensors, 1 / states),
        "Q": spec["Q"] * np.outer(states, states),
        "R": spec["R"] * np.outer(sensors, sensors),
        "m0": spec["m0"] * states,
        "P0": spec["P0"] * np.outer(states, states),
    }


@settings(max_examples=60)
@given(problems(), st.sampled_from(FORMS))
def test_units_only_rescale_the_result(problem, form):
    spec, y, rng = problem
    sensors, states = (10 ** rng.uniform(-6, 6, size) for size in spec["H"].shape)
    plain = jkf.smooth(build(spec), y, form=form)
    out = jkf.smooth(build(rescaled(spec, states, sensors)), y * sensors, form=form)
    close(np.array(out.mean) / states, plain.mean, 1e-8)
    close(np.array(out.cov) / np.outer(states, states), plain.cov, 1e-8)
    jacobian = np.sum(~np.isnan(y) * np.log(sensors))
    close(out.log_likelihood + jacobian, plain.log_likelihood, 1e-8)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.booleans())
@pytest.mark.slow
def test_units_under_a_flat_prior_and_perfect_sensors(seed, perfect):
    spec, rng, y = plain_spec(seed), np.random.default_rng(seed), series(seed)[0]
    spec["R"] *= np.outer([not perfect, 1], [not perfect, 1])
    sensors, states = (10 ** rng.uniform(-6, 6, size) for size in spec["H"].shape)
    plain = jkf.smooth(build(spec, diffuse=True), y)
    out = jkf.smooth(build(rescaled(spec, states, sensors), diffuse=True), y * sensors)
    close(np.array(out.mean) / states, plain.mean, 1e-6)
    close(np.array(out.cov) / np.outer(states, states), plain.cov, 1e-6)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from(["joseph", "sqrt"]), st.booleans())
@pytest.mark.slow
def test_splitting_and_resuming_changes_nothing(seed, form, diffuse):
    model, y = build(plain_spec(seed), diffuse=diffuse), series(seed, missing=0.6)[0]
    whole = jkf.filter(model, y, form=form)
    first = jkf.filter(model, y[:6], form=form, state=jkf.init(model, form=form))
    second = jkf.filter(model, y[6:], state=first.state)
    assert second.state.form == form
    close(np.concatenate([first.mean, second.mean]), whole.mean)
    close(np.concatenate([first.cov, second.cov]), whole.cov)
    close(first.log_likelihood + second.log_likelihood, whole.log_likelihood)
