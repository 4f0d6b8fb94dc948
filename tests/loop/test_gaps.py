"""Gaps that are at hand choose one route before anything is compiled."""

import jax
import numpy as np
import pytest

import jkf
from jkf._loop.gaps import KnownGaps
from jkf._loop.plan import Layout
from tests import reference
from tests.cases import NAN, build, close, noise, plain_spec, slope

SPEC = plain_spec(n=2, m=1)


def with_gaps(*places, shape=(17, 203, 1)):
    y = noise(shape, 0)
    for place in places:
        y[place] = NAN
    return y


@pytest.mark.parametrize(
    ("y", "layout", "shares"),
    [
        (with_gaps(np.s_[:, 5]), Layout.LANES, True),
        (with_gaps(np.s_[:, 5], np.s_[16, 202]), Layout.IN_TURN, False),
        (with_gaps(np.s_[:, ::4], np.s_[16, 202]), Layout.LANES, False),
        (with_gaps(np.s_[1, :, 5], shape=(2, 17, 203, 1)), Layout.LANES, True),
    ],
    ids=["the same", "one more", "frequent", "the same along one axis"],
)
def test_one_route_is_compiled(plans, y, layout, shares):
    found = jkf.log_likelihood(build(SPEC), y).ravel()
    rows = y.reshape(-1, 203, 1)[[0, -1]]
    close(found[np.array([0, -1])], [reference.kalman_filter(SPEC, a).log_likelihood for a in rows])
    assert [(plan.layout, plan.shares_gains) for plan in plans] == [(layout, shares)]


def test_other_gaps_of_the_same_shape_get_their_own_route():
    for y in (with_gaps(shape=(3, 9, 1)), with_gaps(np.s_[2, 4], shape=(3, 9, 1))):
        close(jkf.filter(build(SPEC), y).mean[2], reference.kalman_filter(SPEC, y[2]).mean)


def test_a_gradient_in_the_model_knows_them_too(plans):
    y = with_gaps(np.s_[:, 5], shape=(3, 11, 1))

    def total(run, q):
        return sum(run(SPEC | {"Q": q * SPEC["Q"]}))

    def by_reference(spec):
        return [reference.kalman_filter(spec, own).log_likelihood for own in y]

    found = jax.grad(lambda q: total(lambda spec: jkf.log_likelihood(build(spec), y), q))(1.0)
    close(found, slope(lambda h: total(by_reference, 1 + h)), 1e-7)
    assert all(plan.shares_gains for plan in plans)


def test_infinities_of_both_signs_are_no_gap():
    y = np.array([[[np.inf], [-np.inf]], [[0], [0]]])
    assert KnownGaps.of(y).shared == (True,)
    with pytest.raises(ValueError, match="must not be infinite"):
        jkf.filter(build(SPEC), y)


@pytest.mark.slow
@pytest.mark.parametrize("fit", [jkf.fit, jkf.fit_em])
def test_a_pooled_fit_compiles_only_the_shared_route(plans, fit):
    y = 2 * with_gaps(np.s_[:, 5], shape=(9, 13, 1))
    model = jkf.Model(F=0.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    close(fit(model, y, free="R").model.R, [[np.nanmean(y**2) - 1]], 1e-4)
    assert all(plan.shares_gains for plan in plans)
