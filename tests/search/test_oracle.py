"""The oracle against the reference and closed forms, and the judge against planted errors."""

from types import SimpleNamespace

import numpy as np
import pytest

from tests import reference
from tests.cases import NAN, close, full_spec, plain_spec, series
from tests.search import oracle
from tests.search.case import AHEAD, Case
from tests.search.families import make_case
from tests.search.judge import is_well_posed, nudged
from tests.search.run import verdict_on


def case_of(y, diffuse=False, u=None, **fields):
    spec = {name: np.array(value, float) for name, value in fields.items()}
    n, y = spec["F"].shape[-1], np.array(y, float).reshape(len(y), -1)
    flags = tuple(np.broadcast_to(diffuse, n).tolist())
    return Case({"m0": np.zeros(n)} | spec, flags, y, u, tuple(range(len(y))))


def test_every_field_against_the_reference():
    spec, (y, u) = full_spec(steps=8 + AHEAD), series(steps=8 + AHEAD)
    y[8:] = NAN
    answer = oracle.solve(case_of(y[:8], u=u, **spec))
    forward = reference.kalman_filter(spec, y, u)
    back = reference.kalman_smoother(spec, y[:8], u)
    for found, mean, cov in (
        (answer.filtered, forward.mean, forward.cov),
        (answer.predicted, forward.predicted_mean, forward.predicted_cov),
        (answer.forecast, forward.mean, forward.cov),
        (answer.smoothed, back.mean, back.cov),
    ):
        close(found.mean, mean[found.steps])
        close(found.cov, cov[found.steps])
    _, H, _, d, *_ = reference.step_of(spec, len(y) - 1, u)
    close(answer.measurement.mean[-1], H @ forward.mean[-1] + d)
    close(answer.measurement.cov, forward.innovation_cov[[8, -1]])
    close(list(answer.cross_cov.values()), back.cross_cov)
    close(answer.log_likelihood, forward.log_likelihood)


def test_a_partly_diffuse_prior_against_a_wide_one():
    spec, y = plain_spec(), series(steps=4)[0]
    answer = oracle.solve(case_of(y, [True, False, True], **spec))
    wide = reference.conditioned(
        spec | {"P0": np.diag([1e30, spec["P0"][1, 1], 1e30])}, y, None, 90
    )
    close(answer.smoothed.mean, wide.mean)
    close(answer.smoothed.cov, wide.cov)
    close(answer.log_likelihood, wide.log_likelihood + np.log(2 * np.pi * 1e30))


def test_a_stationary_prior_and_a_repeated_perfect_sensor():
    case = case_of([[1, 1], [2, 2]], F=[[0.5]], H=[[1], [1]], Q=[[3]], R=np.zeros((2, 2)))
    answer = oracle.solve(case)
    close(answer.predicted.cov.ravel(), [4, 3])
    assert not answer.filtered.cov.any()
    close(answer.log_likelihood, -np.log(2 * np.pi) - (np.log(12) + 1 / 4 + 1.5**2 / 3) / 2)


def test_two_levels_that_only_their_sum_shows():
    case = case_of([1, 3], True, F=np.eye(2), H=[[1, 1]], Q=np.zeros((2, 2)), R=[[1]])
    answer = oracle.solve(case)
    assert (np.abs(answer.smoothed.cov) > oracle.INFINITE).all()
    close(answer.measurement.cov.ravel(), [1.5, 1.5])
    close(answer.log_likelihood, -(np.log(2) + np.log(4 * np.pi) + 2) / 2)
    assert is_well_posed(case, answer, oracle.solve(case.with_each_array(nudged)))


@pytest.mark.parametrize(
    ("apart", "origin", "expected"), [(1e-2, 0, True), (1e-7, 0, False), (1e-2, 1e13, False)]
)
def test_what_is_well_posed(apart, origin, expected):
    h = np.stack([np.ones(6), 1 + apart * np.arange(6)], axis=-1)[:, None]
    h = np.concatenate([h, h[:AHEAD]])
    y = origin + series(steps=6, m=1, missing=0)[0]
    case = case_of(y, True, F=np.eye(2), H=h, Q=np.zeros((2, 2)), R=[[1]])
    answers = map(oracle.solve, (case, case.with_each_array(nudged)))
    assert is_well_posed(case, *answers) == expected


def test_a_seed_gives_one_case_in_both_precisions():
    double, single = (make_case("dense", 3, dtype) for dtype in ("float64", "float32"))
    np.testing.assert_array_equal(np.float32(double.y), single.y, strict=True)


@pytest.mark.parametrize(
    ("planted", "status", "well_posed", "expected"),
    [
        ({}, 0, True, "right"),
        ({"mean": lambda out: out.mean + 0.005 * out.deviation}, 0, True, "right"),
        ({"mean": lambda out: out.mean + 0.02 * out.deviation}, 0, True, "SILENT"),
        ({"mean": lambda out: out.mean * NAN}, 0, True, "SILENT"),
        ({"cov": lambda out: out.cov * 1.03}, 0, True, "SILENT"),
        ({"cov": lambda out: out.cov * np.eye(3)}, 0, True, "SILENT"),
        ({"cross_cov": lambda out: out.cross_cov.mT}, 0, True, "SILENT"),
        ({"log_likelihood": lambda out: out.log_likelihood + 0.2}, 0, True, "SILENT"),
        ({"cov": lambda out: out.cov * np.inf}, 0, True, "FALSELY FLAGGED"),
        ({"cov": lambda out: out.cov * 2}, 1, None, "flagged"),
        ({}, 1, None, "flagged though right"),
        ({}, 1, True, "FALSELY FLAGGED"),
    ],
)
def test_verdicts_on_planted_errors(planted, status, well_posed, expected):
    spec, y = plain_spec(), series(steps=5)[0]
    case, out = case_of(y, **spec), reference.kalman_smoother(spec, y)
    out.deviation = np.sqrt(np.diagonal(out.cov, axis1=1, axis2=2))
    changed = vars(out) | {name: change(out) for name, change in planted.items()}
    out = SimpleNamespace(**changed, status=status)
    assert verdict_on(case, oracle.solve(case), well_posed, "sqrt", "smooth", out)[0] == expected
