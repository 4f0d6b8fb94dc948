"""Checking a model against real data, where there is no truth but the innovations."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._inference.arguments import Arguments, read_arguments, read_form
from jkf._inference.filtering import PER_STEP
from jkf._inference.forward_pass import forward_pass
from jkf._inference.problem import Problem, conclude, for_each_series
from jkf._linalg.factor import reciprocal, root
from jkf._linalg.products import diagonal
from jkf._loop.dispatch import run_job
from jkf._loop.recursion import Runner
from jkf._model.arrays import as_count, concrete
from jkf._model.results import result, static
from jkf._steps.update import Step
from jkf._study import chi_squared


@result
class Diagnosis:
    """What `diagnose` returns. Printing it gives the findings. Sensors count from 0."""

    standardized: Array
    """(T, m): each innovation over its standard deviation; NaN where missing or still diffuse."""
    nis: Array
    """The mean NIS for each degree of freedom, which should be 1."""
    variance: Array
    """(m,): the mean square of `standardized`, which should be 1."""
    bias: Array
    """(m,): its mean."""
    autocorrelation: Array
    """(lags, m), from lag 1 on."""
    p_values: dict[str, Array]
    """Of "nis", and for each sensor of "variance", "bias" and "whiteness"."""
    false_alarm: float = static()

    def _fails(self, test: str) -> Array:
        """The false alarms are shared evenly by the four tests, and by the sensors within each."""
        shares = 4 * (1 if test == "nis" else self.variance.shape[-1])
        return ~(self.p_values[test] > self.false_alarm / shares)

    @property
    def consistent(self) -> Array:
        """False for a correct model with a chance of about `false_alarm`, and with no data."""
        of_sensors = self._fails("variance") | self._fails("bias") | self._fails("whiteness")
        return ~(jnp.isnan(self.nis) | self._fails("nis") | jnp.any(of_sensors, axis=-1))

    def _findings(self, sensor: int) -> list[str]:
        variance, drift = float(self.variance[sensor]), float(self.autocorrelation[0, sensor])
        colored, found = self._fails("whiteness")[sensor], []
        if self._fails("variance")[sensor]:
            # Too little R makes the filter chase noise, too little Q makes it lag.
            blames_q = (
                colored and drift * (variance - 1) > 0 and abs(drift) > abs(np.log(variance)) / 8
            )
            found.append(
                f"{'Q' if blames_q else 'R'} looks too {'small' if variance > 1 else 'large'} for "
                f"sensor {sensor}: its innovations have {variance:.2f} times the variance expected."
            )
        if self._fails("bias")[sensor]:
            found.append(
                f"Sensor {sensor} reads {self.bias[sensor]:+.2f} standard deviations off on "
                "average: an offset or an input may be missing."
            )
        if colored:
            found.append(
                f"The innovations of sensor {sensor} are not white ({drift:+.2f} at lag 1): "
                f"Q may be too {'small' if drift > 0 else 'large'} beside R, or F may be wrong."
            )
        return found

    def summary(self) -> str:
        """The findings in plain words, for one series, the worst sensor first."""
        if self.nis.ndim:
            return f"{self.consistent.sum()} of {self.nis.size} series agree with their model."
        if np.isnan(self.nis):
            return "There is nothing to test: no usable value lies beyond the diffuse phase."
        verdict = "agree with" if self.consistent else "contradict"
        lines = [f"The data {verdict} the model: NIS is {self.nis:.2f} times what it expects."]
        for sensor in np.argsort(-np.abs(np.asarray(self.variance) - 1)):
            lines += self._findings(sensor)
        return "\n".join(lines)

    def __repr__(self) -> str:
        return "Diagnosis(...)" if concrete(self.nis) is None else self.summary()


def _record(step: Step) -> tuple[Array, ...]:
    variances = diagonal(PER_STEP["innovation_cov"](step))
    innovation, taken = PER_STEP["innovation"](step), ~step.rejected
    usable = taken & ~jnp.isnan(step.fields.y) & (variances > 0) & (variances < jnp.inf)
    scaled = jnp.where(usable, innovation, 0) * reciprocal(root(jnp.where(usable, variances, 0)))
    return scaled, usable, jnp.where(taken, step.offered.nis, 0), jnp.where(taken, step.freedom, 0)


def _job(form: str, run: Runner, problem: Problem) -> Any:
    out = forward_pass(run, problem, form, _record)
    return out.records, out.tally.status, out.tally.failed_step


@partial(jax.jit, static_argnames=("form", "lags"))
def _measure(arguments: Arguments, form: str, lags: int) -> Any:
    def one(problem: Problem) -> Any:
        (z, usable, nis, freedom), *outcome = run_job(partial(_job, form), problem)
        there = usable.astype(z.dtype)
        count, squares = there.sum(0), (z**2).sum(0)

        def lagged(a: Array) -> Array:
            return jnp.stack([jnp.sum(a[lag:] * a[:-lag], axis=0) for lag in range(1, lags + 1)])

        # Each lag is weighed by its own number of complete pairs, which is how gaps count.
        pairs = lagged(there)
        correlations = lagged(z) * reciprocal(pairs * (squares / count)[None])
        tests = {
            "nis": (nis.sum(), freedom.sum().astype(z.dtype)),
            "variance": (squares, count),
            "bias": (z.sum(0) ** 2 * reciprocal(squares), jnp.minimum(count, 1)),
            "whiteness": (jnp.sum(pairs * correlations**2, axis=0), jnp.sum(pairs > 0, 0, z.dtype)),
        }
        means = (tests["nis"][0] / tests["nis"][1], squares / count, z.sum(0) / count)
        return (jnp.where(usable, z, jnp.nan), *means, correlations), tests, outcome

    return for_each_series(one, arguments)


def diagnose(
    model: Any,
    y: Any,
    u: Any = None,
    *,
    lags: int = 10,
    false_alarm: float = 0.01,
    form: str = "joseph",
    gate: Any = None,
) -> Diagnosis:
    """Test whether the innovations are unbiased, white, and as large as the model says.

    >>> model = jkf.Model(F=0.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> y = np.random.default_rng(0).normal(0, 2, 500)
    >>> print(jkf.diagnose(model, y))
    The data contradict the model: NIS is 2.06 times what it expects.
    R looks too small for sensor 0: its innovations have 2.06 times the variance expected.
    """
    arguments = read_arguments(model, y, u, gate=gate)
    fields, tests, outcome = _measure(arguments, read_form(form), as_count("lags", lags))
    conclude(arguments.y, *outcome)
    p_values = {
        name: (chi_squared.both_tails if name in ("nis", "variance") else chi_squared.upper_tail)(
            *test
        )
        for name, test in tests.items()
    }
    return Diagnosis(*fields, p_values, chi_squared.read_false_alarm(false_alarm))  # type: ignore[call-arg]
