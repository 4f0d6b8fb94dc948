"""Input as users hold it."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jkf
from tests.cases import NAN, close, unit

MASKED = np.ma.masked_array([1, 99, 3], [0, 1, 0])


@pytest.mark.parametrize(
    "y",
    [
        [1, None, 3],
        (1.0, NAN, 3.0),
        [[1], None, [3]],
        [np.float32(1), pd.NA, jnp.array(3.0)],
        np.array([1, None, 3]),
        np.float32([1, NAN, 3]),
        MASKED,
        list(MASKED),
        pd.Series([1, None, 3], index=pd.date_range("2020", periods=3)),
        pd.Series([1, None, 3], dtype="Int64"),
        pd.Series([1, pd.NA, 3], dtype=object),
        pd.array([1, None, 3], dtype="Float64"),
        pd.DataFrame({"a": [1, None, 3]}, dtype="Float32"),
    ],
    ids=lambda y: type(y).__name__,
)
def test_each_container_gives_the_clean_result(y):
    out = jkf.filter(unit(), y)
    assert out.mean.dtype == np.float64
    close(out.mean[:, 0], [0.5, 0.5, 16 / 7])


@pytest.mark.parametrize("y", [[1, 2, 3], np.uint8([1, 2, 3]), jnp.arange(1, 4), range(1, 4)])
def test_integers(y):
    close(jkf.filter(unit(), y).log_likelihood, -5.231598, 1e-6)


PAIR = unit(H=np.ones((2, 1)))


def test_a_frame_of_mixed_types():
    frame = pd.DataFrame({"a": pd.array([2], dtype="Int8"), "b": pd.array([None], dtype="Float32")})
    close(jkf.filter(PAIR, frame).log_likelihood, -2.265512, 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jkf.filter(PAIR, np.ones((2, 9))), r"y must have shape \(T, 2\).*y\.T"),
        (lambda: jkf.filter(PAIR, np.ones(2)), r"y\[None\]"),
        (lambda: jkf.filter(unit(), np.ones((4, 9))), r"y\[\.\.\., None\]"),
        (lambda: jkf.filter(unit(), []), "y is empty"),
        (lambda: jkf.filter(unit(), None), r"y must have shape \(T, 1\)"),
        (lambda: jkf.filter(unit(), ["1", "2"]), "y must hold real numbers.*text"),
        (lambda: jkf.filter(unit(), pd.Series([1, "n/a"])), "y must hold real numbers.*'n/a'"),
        (
            lambda: jkf.filter(PAIR, pd.DataFrame({"t": pd.date_range("2020", periods=2), "a": 1})),
            "column 't'",
        ),
        (lambda: jkf.filter(unit(), [1j, 2]), "y must be real"),
        (lambda: jkf.filter(PAIR, [[1, 2], [3]]), "y is ragged"),
        (lambda: jkf.filter(unit(), [1, np.inf, 3]), r"y\[1, 0\]"),
        (lambda: jkf.filter(unit(), [1, np.inf, 3], gate=0.9), r"y\[1, 0\]"),
        (lambda: jkf.filter(unit(B=1.0), [1, 2]), "has B.*u is None"),
        (lambda: jkf.filter(unit(), [1, 2], [1, 2]), "neither B nor D"),
        (lambda: jkf.filter(unit(D=1.0), [1, 2], [1]), "u must have one row for each of the 2"),
        (lambda: jkf.filter(unit(D=1.0), [1, 2], [1, None]), "u must be finite"),
        (lambda: jkf.forecast(unit(B=1.0), [1], [1], steps=2), "1 of data and 2 to forecast"),
        (lambda: jkf.filter(unit(Q=jkf.per_step([1])), [1, 2]), "Q is per_step.* 2 steps.* has 1"),
        (lambda: jkf.filter(unit(), [1], form="ud"), "form must be one of 'joseph'"),
        (lambda: jkf.filter(unit(), [1], keep=("means",)), "keep must be one of 'mean'"),
        (lambda: jkf.filter(unit(), [1], gate=9.2), "gate must be one probability"),
        (lambda: jkf.filter(unit(), [1], state=(0, 1)), r"state must be a jkf\.State"),
        (lambda: jkf.filter([1], unit()), r"model must be a jkf\.Model"),
        (lambda: jkf.filter(jkf.stack([unit()] * 2), np.ones((3, 4, 1))), r"y has \(3,\)"),
        (lambda: jkf.update(PAIR, jkf.init(unit()), 1.0), r"y must have shape \(2,\)"),
        (lambda: jkf.predict(unit(Q=jkf.per_step([1])), jkf.init(unit())), r"model\.at\(t\)"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_rounding_to_float32_warns_only_when_it_matters():
    with jax.enable_x64(False):
        model = unit(R=1e-4, Q=1e-4)
        jkf.filter(model, [6.4, 6.5])
        times = np.array([1_700_000_000_000, 1_700_000_000_001])
        for coarse, y in ((model, [6.4e6, 6.4e6 + 0.01]), (unit(R=0.0), times)):
            with pytest.warns(jkf.FilterWarning) as caught:
                jkf.filter(coarse, y)
            assert "jax_enable_x64" in str(caught[0].message)


def test_simulations_and_studies_warn_of_rounding_too():
    far = jkf.Model(F=np.float32(1), H=1, Q=1, R=1, m0=1e7, P0=1)
    with pytest.warns(jkf.FilterWarning, match="simulation is in float32"):
        jkf.simulate(jax.random.key(0), far, 3)
    with pytest.warns(jkf.FilterWarning, match="study is in float32"):
        jkf.monte_carlo(jax.random.key(0), far, 3, 8, chunk=8)


@pytest.mark.slow
def test_importing_changes_no_setting_and_starts_no_backend():
    script = (
        "import jax; before = dict(jax.config.values); import jkf\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "jax.config.update('jax_num_cpu_devices', 2); assert jax.device_count() == 2"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
