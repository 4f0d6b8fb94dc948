"""What the sums of a study say."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._model.arrays import as_count, concrete
from jkf._model.results import result, static
from jkf._study import chi_squared
from jkf._study.design import Design, Run
from jkf._study.sums import Sums, Total

_TESTS = 3
"""The verdict's false alarms are shared evenly by NEES, NIS, and NIS pooled over time."""


@jax.jit
def _replay(design: Design, number: Array) -> Run:
    return design.over_filters(lambda one: one.run(*one.draw(number)))


@result
class Study:
    """What `monte_carlo` returns. Means are over the runs that did not fail.

    The batch axes of a stack of filters come first.
    """

    _design: Design
    _total: Total
    spans: tuple[tuple[int, int], ...] = static()
    """The numbers of its runs, as half-open ranges."""
    false_alarm: float = static()

    @property
    def _sums(self) -> Sums:
        return self._total.sums()

    def _mean(self, total: Array) -> Array:
        good = self._sums.good
        return total / good.astype(total.dtype).reshape(
            good.shape + (1,) * (total.ndim - good.ndim)
        )

    @property
    def runs(self) -> int:
        return sum(end - first for first, end in self.spans)

    @property
    def failed(self) -> Array:
        """Runs whose status is not OK, or whose filter was wrong where it claimed to be exact."""
        return self._sums.failed

    @property
    def rmse(self) -> Array:
        """(T, n)."""
        return jnp.sqrt(self._mean(self._sums.squared_error))

    @property
    def bias(self) -> Array:
        """(T, n): the mean of the estimate less the truth."""
        return self._mean(self._sums.error)

    @property
    def predicted_std(self) -> Array:
        """(T, n): what the filter takes its RMSE to be."""
        deviations, flat = jnp.sqrt(self._mean(self._sums.variance)), self._sums.flat
        return deviations if flat is None else jnp.where(flat > 0, jnp.inf, deviations)

    @property
    def nees(self) -> Array:
        """(T,): the mean of eᵀ P⁻¹ e, which should be the rank of P."""
        return self._mean(self._sums.nees)

    @property
    def nis(self) -> Array:
        """(T,): the mean of vᵀ S⁻¹ v, which should be the number of values observed."""
        return self._mean(self._sums.nis)

    def _bounds(self, freedom: Array) -> Array:
        outside = self.false_alarm / _TESTS / self._design.steps
        return self._mean(chi_squared.interval(freedom, outside))

    @property
    def nees_bounds(self) -> Array:
        """(T, 2): the band that the verdict holds `nees` to, at all steps at once."""
        return self._bounds(self._sums.nees_freedom)

    @property
    def nis_bounds(self) -> Array:
        return self._bounds(self._sums.nis_freedom)

    @property
    def consistent(self) -> Array:
        """Whether no run failed and the errors are as large as the filter says.

        For a correct linear filter without a gate, it is False with a chance of at most
        `false_alarm`.
        """
        sums, level = self._sums, self.false_alarm / _TESTS
        verdict = sums.failed == 0
        for total, freedom in ((sums.nees, sums.nees_freedom), (sums.nis, sums.nis_freedom)):
            verdict &= jnp.all(
                chi_squared.both_tails(total, freedom) > level / self._design.steps, -1
            )
        if self._design.gain is None:  # only the optimal gain's innovations are independent
            verdict &= chi_squared.both_tails(sums.nis.sum(-1), sums.nis_freedom.sum(-1)) > level
        return verdict

    @property
    def statistics(self) -> Any:
        """The means of what the `statistics` function returned."""
        return jax.tree.map(self._mean, self._sums.statistics)

    def replay(self, number: int) -> Run:
        """One run in full, with the very noise that it had in the study."""
        return _replay(self._design, np.uint32(as_count("number", number, least=0)))

    def merge(self, other: "Study") -> "Study":
        """The study of both one's runs. They must come from the same call but for their runs."""
        if self._design.fingerprint() != other._design.fingerprint():
            raise ValueError("Only studies of the same key, models and options can be merged.")
        spans: list[tuple[int, int]] = []
        for first, end in sorted(self.spans + other.spans):
            if spans and first < spans[-1][1]:
                raise ValueError(
                    f"Both studies hold run {first}. Use first_run= to keep them apart."
                )
            spans.append((spans.pop()[0] if spans and first == spans[-1][1] else first, end))
        total = self._total.plus(jax.device_get(other._total))
        return Study(self._design, total, tuple(spans), self.false_alarm)

    def __repr__(self) -> str:
        title = f"Study of {self.runs:,} runs of {self._design.steps} steps"
        if concrete(self._total.value.good) is None:
            return title
        if self.failed.ndim:
            return f"{title}: {self.consistent.sum()} of {self.failed.size} filters are consistent"
        sums, verdict = self._sums, "consistent" if self.consistent else "inconsistent"
        nees, nis = (
            a.sum() / b.sum()
            for a, b in ((sums.nees, sums.nees_freedom), (sums.nis, sums.nis_freedom))
        )
        last = [
            np.array2string(np.asarray(a[-1]), precision=3, threshold=8)
            for a in (self.rmse, self.predicted_std)
        ]
        return (
            f"{title}: {verdict}, {self.failed} failed\n"
            f"  NEES is {nees:.3f} and NIS {nis:.3f} times what the filter expects\n"
            f"  final RMSE {last[0]}, predicted {last[1]}"
        )
