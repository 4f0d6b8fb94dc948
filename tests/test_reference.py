import pytest

from tests import reference
from tests.cases import SMOOTHED, agree, close, full_spec, series


@pytest.mark.parametrize("steps", [None, 6])
def test_recursions_match_direct_conditioning(steps):
    spec, (y, u) = full_spec(steps=steps), series(steps=6)
    agree(reference.kalman_smoother(spec, y, u), reference.conditioned(spec, y, u), SMOOTHED)
    filtered = reference.kalman_filter(spec, y, u)
    for t in range(1, 6):
        so_far = reference.conditioned(spec, y[: t + 1], u)
        close(filtered.mean[t], so_far.mean[t])
        close(filtered.cov[t], so_far.cov[t])


def test_many_digits_give_the_same_answer():
    spec, (y, u) = full_spec(), series(steps=4)
    agree(reference.conditioned(spec, y, u, 40), reference.conditioned(spec, y, u), SMOOTHED)
