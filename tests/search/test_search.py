"""Right to a hundredth of a deviation or flagged, and never flagged if well-posed in float64."""

import pytest

from tests.cases import FORMS
from tests.search import run
from tests.search.families import FAMILIES


def check(family, cases, dtype, forms, calls=run.CALLS, singly=False):
    seeds = range(max(1, cases // FAMILIES[family].rarity))
    findings = run.search(family, seeds, dtype, forms, calls, singly=singly)
    failures = [str(finding) for finding in findings if finding.verdict in run.FAILURES]
    assert not failures, "\n".join(failures)
    # Flagging everything is no way to pass.
    needless = sum(finding.verdict == "flagged though right" for finding in findings)
    assert needless <= len(findings) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "dtype", "form"),
    [
        ("structural", "float32", "joseph"),
        ("regression", "float64", "sqrt"),
        ("modes", "float32", "joseph"),
    ],
)
def test_a_small_sample(family, dtype, form):
    check(family, 12, dtype, [form], ["smooth"], singly=True)


def test_a_direction_thinner_than_the_filters_rounding():
    """No process noise and decaying modes: the pass back magnifies what the filter rounded off."""
    (found,) = run.search("modes", [46], "float64", ["information"], ["smooth"], singly=True)
    assert found.verdict in ("right", "flagged"), str(found)


@pytest.mark.slow
def test_a_mean_that_drifts_just_too_far():
    (found,) = run.search("regression", [23], "float32", ["sqrt"], ["filter"], singly=True)
    assert found.verdict not in run.FAILURES, str(found)


@pytest.mark.slow
def test_forecasts_beside_raw_years():
    """Float32 takes a direction for null, and seeds 3, 17 and 20 then extrapolate along it."""
    check("regression", 21, "float32", ["joseph"], ["forecast"], singly=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "dtype"),
    [
        (family, "float32" if number % 2 and FAMILIES[family].rarity == 1 else "float64")
        for number, family in enumerate(FAMILIES)
        if family != "yearly"  # its one case takes the oracle over a minute
    ],
)
def test_a_large_sample(family, dtype):
    """Every form, call and type for every family takes too long, so they take turns."""
    turn = list(FAMILIES).index(family) + 2 * run.DTYPES.index(dtype)
    forms = [FORMS[turn % 4]] + ["parallel"] * (family in ("wide", "modes"))
    calls = [["smooth", "forecast"], ["filter", "log_likelihood"], ["smooth"]][turn % 3]
    check(family, 40, dtype, forms, calls, singly=turn % 5 < 3)
