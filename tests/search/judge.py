"""How far a result is from the oracle's, and whether a case is well-posed.

Errors are in standard deviations for a mean, relative for a standard deviation, and absolute for
a correlation. That of a log-likelihood is per 2 √readings, as each reading's term may be off.
"""

from typing import NamedTuple

import numpy as np

from tests.reference import step_of

TOLERANCE = 0.01
INFINITE = 2.0**100
"""A variance beyond this comes from the flat prior, if only through a rounding of the model."""
ASTRONOMICAL = 1e12
"""A variance this many times the final one may be reported as infinite in float64."""
ROUNDINGS = 64
"""What counts as zero, in roundings of the terms that made it."""


class Error(NamedTuple):
    size: float
    quantity: str
    step: int = -1


class Judge:
    """Compares results with the answer to one case. `eps` is the rounding to allow for."""

    def __init__(self, case, answer, eps):
        self.case, self.answer, self.eps = case, answer, eps
        self.withheld = []
        """Where a finite variance, not astronomical, was reported as infinite."""
        self.undecided = False
        """Whether the number of flat directions that the data fix is a matter of rounding."""
        finite = [np.where(v < INFINITE, v, 0) for v in map(_variances, answer[:3])]
        self.final = np.maximum(finite[1][-1], finite[2])
        self.size = np.abs(answer.smoothed.mean * (finite[2] == _variances(answer.smoothed))).max(0)
        loads = np.abs(np.float64(case.spec["H"])).reshape(-1, *case.spec["H"].shape[-2:]).max(0)
        self.loads = loads.max(axis=0)
        # A perfect sensor takes away all of a variance, and leaves the rounding of it.
        self.noise, self.widest, self.read = np.zeros((3, len(case.diffuse)))
        if case.has_perfect_sensor():
            F, *_, Q, _, _ = step_of(case.with_each_array(np.float64).spec, 0, case.u)
            powers = (np.linalg.matrix_power(F, k) for k in range(len(F)))
            self.noise = sum(np.diag(power @ Q @ power.T) for power in powers)
            self.widest = np.maximum(self.noise, np.median(finite[0], axis=0))
            # A state that is read exactly is known to the rounding of those readings.
            readings = np.nan_to_num(np.abs(case.y)).max(axis=0)[:, None]
            self.read = (readings / np.where(loads > 0, loads, np.inf)).max(axis=0)

    def _floor(self, name, row):
        """The variance that rounding may add to each entry, and the error it may add to a mean."""
        truth = getattr(self.answer, name)
        variance, size = truth.cov[row].diagonal(), np.abs(truth.mean[row])
        if name == "measurement":
            return (4 * self.eps * size) ** 2, 4 * self.eps * size
        zero = ROUNDINGS * self.eps * np.where(variance == 0, self.widest, self.noise)
        zero = np.where(TOLERANCE * variance <= zero, zero, 0)
        known = np.sqrt(variance) <= 4 * self.eps * self.size
        slack = self.eps * np.where(
            known | (zero > 0), ROUNDINGS * np.maximum(size, self.size), 4 * size
        )
        slack += (variance == 0) * 4 * self.eps * self.read
        # A rotation can take a singular prior through zero, which leaves the rounding of its terms.
        if (step := truth.steps[row]) > 0 and not any(self.case.diffuse):
            F = np.abs(step_of(self.case.spec, step - 1, self.case.u)[0])
            before = np.sqrt(np.abs(truth.prior_variance[row]))
            vanishes = before <= ROUNDINGS * self.eps * (F @ before)
            zero += vanishes * ROUNDINGS * self.eps * (F @ before) ** 2
            slack += vanishes * ROUNDINGS * self.eps * (F @ size)
        tiny = np.finfo(self.case.y.dtype).tiny / self.eps
        return zero + known * slack**2 + tiny, slack + TOLERANCE * np.sqrt(zero + tiny)

    def moments(self, name, means, covs):
        """The errors of the moments called `name`, given at the oracle's steps."""
        truth, faint = getattr(self.answer, name), (ROUNDINGS * self.eps) ** 2
        for row, step in enumerate(truth.steps.tolist()):
            mean, cov = np.float64(means[row]), np.float64(covs[row])
            variance, found = truth.cov[row].diagonal(), cov.diagonal()
            infinite, said_infinite = variance > INFINITE, found > INFINITE
            # An entry can be infinite through a mere rounding, such as that of cos(π/2).
            surely = infinite & (variance > faint * truth.prior_variance[row])
            if name != "measurement":
                seen = variance * self.loads**2
                surely &= (self.loads == 0) | (seen > faint * seen.max())
            if (surely & ~said_infinite).any():
                yield Error(np.inf, f"{name} variance, truly infinite", step)
            withheld = said_infinite & ~infinite
            # A glimpse of a flat direction at the level of rounding may be taken or left.
            glimpsed = truth.faintest[row] <= faint and said_infinite.any()
            if name != "predicted" and (name != "filtered" or step == len(self.case.y) - 1):
                self.undecided |= withheld.any() or glimpsed
            if name in ("predicted", "filtered"):
                # Beside a flat direction, a zero loading is hard to tell from a small one.
                least = 1e-3 if infinite.any() else 1 / ASTRONOMICAL
                clear = not glimpsed and truth.faintest[row] > least
                withheld &= (variance < ASTRONOMICAL * self.final[row]) & clear
            if withheld.any():
                self.withheld.append(Error(np.inf, f"{name} variance, truly finite", step))
            if glimpsed:
                continue
            kept = ~infinite & ~said_infinite
            floor, slack = (part[kept] for part in self._floor(name, row))
            block, deviation = np.ix_(kept, kept), np.sqrt(variance[kept])
            off = np.abs(mean - truth.mean[row])[kept]
            yield _worst(off / np.maximum(deviation, slack / TOLERANCE), f"{name} mean", step)
            scale = np.sqrt(variance[kept] + floor / TOLERANCE)
            off = np.abs(found - variance)[kept] / scale**2
            yield _worst(np.sqrt(1 + off) - 1, f"{name} deviation", step)
            off = _correlation(cov[block], floor) - _correlation(truth.cov[row][block], floor)
            yield _worst(np.abs(off), f"{name} correlation", step)

    def cross_cov(self, found):
        """Relative to both deviations, which may each be off too."""
        truth = self.answer.smoothed
        for step, expected in self.answer.cross_cov.items():
            row = self.case.probes.index(step)
            late, early = (
                truth.cov[i].diagonal() + self._floor("smoothed", i)[0] / TOLERANCE
                for i in (row + 1, row)
            )
            kept = np.outer(late < INFINITE, early < INFINITE)
            off = np.abs(found[step] - expected) / np.outer(np.sqrt(late), np.sqrt(early))
            if not self.undecided:
                yield _worst(off[kept] / 2, "cross_cov", step)

    def log_likelihood(self, found):
        expected, readings = self.answer.log_likelihood, np.isfinite(self.case.y).sum()
        scale = 2 * np.sqrt(readings) + ROUNDINGS * self.eps * abs(expected) / TOLERANCE
        yield _worst(np.abs(np.float64(found) - expected) / scale, "log_likelihood", -1)


def _variances(moments):
    return np.diagonal(moments.cov, axis1=1, axis2=2)


def _correlation(cov, floor):
    deviations = np.sqrt(np.abs(cov.diagonal()) + floor / TOLERANCE**2)
    return cov / np.outer(deviations, deviations) * (1 - np.eye(len(cov)))


def _worst(sizes, quantity, step):
    return Error(float(np.max(np.where(np.isnan(sizes), np.inf, sizes), initial=0)), quantity, step)


def nudged(array):
    """Moved by up to 4096 roundings. Equal numbers stay equal, and short ones such as 1 exact."""
    digits = (np.abs(np.frexp(np.nan_to_num(array))[0]) * 2.0**53).astype(np.uint64)
    scrambled = (digits * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40)) / 2.0**23 - 1
    return array * (1 + 2.0**-40 * scrambled * (digits % np.uint64(2**40) != 0))


def is_well_posed(case, answer, moved):
    """Whether float64 can hold the answer, and thousands of its roundings hardly move it.

    `moved` is the answer to the `nudged` case. Under a diffuse prior, the first filtered moments
    may be astronomical, and do not count.
    """
    judge = Judge(case, answer, np.finfo(float).eps)
    ordinary, pivots = {}, []
    for name, truth in zip(answer._fields, answer[:5], strict=False):
        ordinary[name] = np.ones(len(truth.steps), bool)
        if any(case.diffuse) and name in ("predicted", "filtered"):
            variances = _variances(truth)
            large = (variances > 1e4 * judge.final) & (judge.final > 0)
            ordinary[name] = ~large.any(axis=1)
        pivots += truth.least_pivot[ordinary[name]].tolist()
    # From a stationary start, a direction that the data all but fix has nothing left to hold.
    if "P0" not in case.spec and not any(case.diffuse):
        pivots = answer.predicted.least_pivot[:1]
    # A wide prior beside a diffuse one has to be held all the same.
    if "P0" in case.spec and any(case.diffuse):
        width = case.spec["P0"].diagonal() * ~np.array(case.diffuse)
        pivots += (judge.final[-1][width > 0] / width[width > 0]).tolist()
    if min(pivots) < 1e-10:
        return False
    judge.eps *= 4096
    errors = list(judge.log_likelihood(moved.log_likelihood))
    for name, counted in ordinary.items():
        other = getattr(moved, name)
        found = judge.moments(name, other.mean, other.cov)
        errors += [error for error in found if error.step in other.steps[counted]]
    return max(errors).size < TOLERANCE / 10 and not judge.withheld


def narrowing(case, answer):
    """By what factor the data take a proper prior's variance down, in a state or in a reading."""
    if "P0" not in case.spec or all(case.diffuse):
        return 1.0
    predicted, smoothed = _variances(answer.predicted), _variances(answer.smoothed)
    widest = np.where(predicted < INFINITE, predicted, 0).max(axis=0)
    factors = [(widest / np.where(smoothed > 1e-24 * widest, smoothed, np.inf)).max()]
    for _, H, *_, R, _ in (step_of(case.spec, t, case.u) for t in case.probes):
        factors += list(H**2 @ widest / np.where(R.diagonal() > 0, R.diagonal(), np.inf))
    return max(factors)
