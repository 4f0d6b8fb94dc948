"""What the tests of a series' innovations say, as a verdict and in words."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._model.arrays import concrete
from jkf._model.results import result, static
from jkf._passes.totals import LOCKED_AFTER
from jkf._study.rejections import Gating

_OF_EACH_SENSOR = ("variance", "bias", "whiteness")


@result
class Diagnosis:
    """What `diagnose` returns. Printing it gives the findings. Sensors count from 0.

    Under a gate, the means are over the steps within it, and corrected for its truncation.
    """

    standardized: Array
    """(T, m): each innovation over its standard deviation; NaN where missing, rejected, known
    exactly or still diffuse."""
    nis: Array
    """The mean NIS for each degree of freedom, which should be 1."""
    variance: Array
    """(m,): the mean square of `standardized`, which should be 1."""
    bias: Array
    """(m,): its mean."""
    autocorrelation: Array
    """(lags, m), from lag 1 on."""
    p_values: dict[str, Array]
    """Of "nis", and for each sensor of "variance", "bias" and "whiteness". Under a gate, also of
    "rejections" and "lockout"."""
    false_alarm: float = static()
    """The most often that a correct model is found at fault, over all tests together."""
    _gating: Gating | None = None

    def _fails(self, test: str) -> Array:
        """The false alarms are shared evenly by the tests, and by the sensors within each."""
        shares = len(self.p_values) * (self.variance.shape[-1] if test in _OF_EACH_SENSOR else 1)
        return ~(self.p_values[test] > self.false_alarm / shares)

    @property
    def consistent(self) -> Array:
        """False for a correct model with a chance of about `false_alarm`, and with no data."""
        verdict = ~jnp.isnan(self.nis)
        for test in self.p_values:
            verdict &= ~(
                self._fails(test).any(-1) if test in _OF_EACH_SENSOR else self._fails(test)
            )
        return verdict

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
            lag = np.argmax(np.abs(self.autocorrelation[:, sensor]))
            found.append(
                f"The innovations of sensor {sensor} are not white "
                f"({self.autocorrelation[lag, sensor]:+.2f} at lag {lag + 1}): "
                f"Q may be too {'small' if drift > 0 else 'large'} beside R, or F may be wrong."
            )
        return found

    def _gate_findings(self) -> list[str]:
        gating, found = self._gating, []
        if gating is not None and gating.streak >= LOCKED_AFTER:
            cure = (
                "Raise Q until it allows for the jump, or mark those readings as NaN"
                if self._fails("lockout")
                else "The model allows for those readings, so widen the gate"
            )
            found.append(
                f"The gate rejected {gating.streak:.0f} measurements in a row from step "
                f"{gating.streak_start} on, and the filter lost the state. {cure}."
            )
        if gating is not None and self._fails("rejections"):
            found.append(
                f"The gate rejected {gating.rejected:.0f} of {gating.offered:.0f} measurements, "
                f"where {gating.expected:.1f} are expected: there are outliers, or Q or R is too "
                "small."
            )
        return found

    def _headline(self) -> str:
        """The test that failed: one of the whole series before the worst of a single sensor."""
        nis = f"NIS is {self.nis:.2f} times what it expects"
        whole = {"lockout": "the gate locked out", "rejections": "the gate rejected too many steps"}
        for test, words in (whole | {"nis": nis}).items():
            if test in self.p_values and self._fails(test):
                return f"The data contradict the model: {words}."
        if self.consistent:
            gating = self._gating
            left_out = "" if gating is None else f", once {gating.rejected:.0f} steps are gated out"
            return f"The data agree with the model: {nis}{left_out}."
        chances = np.array([self.p_values[test] for test in _OF_EACH_SENSOR])
        worst, sensor = np.unravel_index(np.argmin(chances), chances.shape)
        fault = ("are not of the size expected", "are biased", "are not white")[worst]
        return f"The data contradict the model: the innovations of sensor {sensor} {fault}."

    def summary(self) -> str:
        """The findings in plain words, for one series, the worst sensor first."""
        if self.nis.ndim:
            return f"{np.sum(self.consistent)} of {self.nis.size} series agree with their model."
        lines = self._gate_findings()
        if np.isnan(self.nis) and not lines:
            return "There is nothing to test: no usable value lies beyond the diffuse phase."
        for sensor in np.argsort(-np.abs(np.asarray(self.variance) - 1)):
            lines += self._findings(sensor)
        return "\n".join([self._headline(), *lines])

    def __repr__(self) -> str:
        return "Diagnosis(...)" if concrete(self.nis) is None else self.summary()
