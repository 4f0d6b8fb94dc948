"""What the sums of a study say."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkf._linalg.factor import root
from jkf._model.arrays import as_count, concrete
from jkf._model.results import result, static
from jkf._study import chi_squared
from jkf._study.bound import cramer_rao_bound
from jkf._study.design import Design, Run
from jkf._study.fingerprint import fingerprint
from jkf._study.normalized import Square
from jkf._study.sums import Sums, Total, Ungated

_TESTS = 3
"""The verdict's false alarms are shared evenly by NEES, NIS, and NIS pooled over time."""


@jax.jit
def _replay(design: Design, number: Array) -> Run:
    return design.over_filters(lambda one: one.run(one.draw(number)))


def _ratios(sums: Sums | Ungated) -> str:
    nees, nis = (
        f"{np.sum(part.total) / np.sum(part.freedom):.3f}" if part.freedom.any() else "untested"
        for part in (sums.nees, sums.nis)
    )
    return f"NEES is {nees} and NIS {nis}"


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
    """The most often that a correct linear filter is called inconsistent."""

    @property
    def _sums(self) -> Sums:
        return self._total.sums()

    @property
    def _tested(self) -> Ungated:
        """What the verdict rests on. A gate truncates the errors of some steps and enlarges those
        of others, so the filter is tested without it."""
        sums = self._sums
        return sums.ungated or Ungated(sums.good, sums.failed, sums.nees, sums.nis)

    def _mean(self, total: Array, runs: Array | None = None) -> Array:
        good = self._sums.good if runs is None else runs
        return total / good.astype(total.dtype).reshape(
            good.shape + (1,) * (total.ndim - good.ndim)
        )

    @property
    def runs(self) -> int:
        """How many there are, those that failed included."""
        return sum(end - first for first, end in self.spans)

    @property
    def failed(self) -> Array:
        """Runs whose status is neither OK nor LOCKED_OUT, or whose filter was wrong where it
        claimed to be exact."""
        return self._sums.failed

    @property
    def rmse(self) -> Array:
        """(T, n)."""
        return root(self._mean(self._sums.squared_error))

    @functools.cached_property
    def bound(self) -> Array:
        """(T, n): the posterior Cramér-Rao bound, which no filter's RMSE can undercut.

        It is that of the `truth` model, or with a simulator that of the filter's own, and is
        worked out on first use from up to 4,096 of the runs.
        """
        return cramer_rao_bound(self._design, range(*self.spans[0]))

    @property
    def bias(self) -> Array:
        """(T, n): the mean of the estimate less the truth."""
        return self._mean(self._sums.error)

    @property
    def predicted_std(self) -> Array:
        """(T, n): what the filter takes its RMSE to be."""
        deviations, flat = root(self._mean(self._sums.variance)), self._sums.flat
        return deviations if flat is None else jnp.where(flat > 0, jnp.inf, deviations)

    @property
    def nees(self) -> Array:
        """(T,): the mean of eᵀ P⁻¹ e, which should be the rank of P to within rounding."""
        return self._mean(self._sums.nees.total)

    @property
    def nis(self) -> Array:
        """(T,): the mean of vᵀ S⁻¹ v, which should be the number of values observed."""
        return self._mean(self._sums.nis.total)

    def _bounds(self, mean: Array, tested: Square) -> Array:
        outside, runs = self.false_alarm / _TESTS / self._design.steps, self._tested.runs
        bounds = self._mean(chi_squared.interval(tested.freedom, outside), runs)
        if self._design.screen is None:
            return bounds
        # Where the model is right, all that sets the two filters apart is the gate.
        added = jnp.where(self.consistent[..., None], mean - self._mean(tested.total, runs), 0)
        return bounds + added[..., None]

    @property
    def nees_bounds(self) -> Array:
        """(T, 2): the band that the verdict holds `nees` to, at all steps at once."""
        return self._bounds(self.nees, self._tested.nees)

    @property
    def nis_bounds(self) -> Array:
        """(T, 2): the band that the verdict holds `nis` to, at all steps at once."""
        return self._bounds(self.nis, self._tested.nis)

    @property
    def consistent(self) -> Array:
        """Whether no run failed and the errors are as large as the filter says.

        For a correct linear filter it is False with a chance of at most `false_alarm`. A filter
        with a gate or `robust` is judged by the same runs without those.
        """
        tested, level = self._tested, self.false_alarm / _TESTS
        verdict = (self.failed == 0) & (tested.failed == 0)
        for square in (tested.nees, tested.nis):
            verdict &= jnp.all(chi_squared.both_tails(*square) > level / self._design.steps, -1)
        if self._design.gain is None:  # only the optimal gain's innovations are independent
            verdict &= chi_squared.both_tails(*(part.sum(-1) for part in tested.nis)) > level
        return verdict

    @property
    def statistics(self) -> PyTree[Array]:
        """The means of what the `statistics` function returned."""
        return jax.tree.map(self._mean, self._sums.statistics)

    def replay(self, number: int) -> Run:
        """One run in full, with the very noise that it had in the study."""
        number = as_count("number", number, least=0)
        if number >= 2**31:
            raise ValueError(f"Run numbers stay below 2**31, but number is {number}.")
        return _replay(self._design, np.uint32(number))

    def merge(self, other: "Study") -> "Study":
        """The study of both one's runs. They must come from the same call but for their runs."""
        if not fingerprint(self._design).matches(fingerprint(other._design)):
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
        sums = self._sums
        locked = 0 if sums.locked_out is None else int(sums.locked_out.max())
        lockouts = f", {'up to ' * bool(self.failed.ndim)}{locked} locked out" * bool(locked)
        if self.failed.ndim:
            count = f"{np.sum(self.consistent)} of {self.failed.size}"
            return f"{title}: {count} filters are consistent{lockouts}"
        verdict = "consistent" if self.consistent else "inconsistent"
        screen = self._design.screen
        kind = "the gate" if screen is None or screen.robust is None else "gate or weights"
        ungated = "" if sums.ungated is None else f"  without {kind}, {_ratios(sums.ungated)}\n"
        last = [
            np.array2string(np.asarray(a[-1]), precision=3, threshold=8)
            for a in (self.rmse, self.predicted_std)
        ]
        return (
            f"{title}: {verdict}, {self.failed} failed{lockouts}\n"
            f"  {_ratios(sums)} times what the filter expects\n"
            f"{ungated}"
            f"  final RMSE {last[0]}, predicted {last[1]}"
        )
