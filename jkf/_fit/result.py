"""The outcome of a fit, and its account in words."""

import functools
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from jkf._fit.objective import Objective
from jkf._fit.optimum import with_optimum_derivative
from jkf._fit.report import Report
from jkf._fit.search import Outcome
from jkf._fit.status import FitStatus, Method, reasons
from jkf._fit.uncertainty import Errors, Optimum, errors
from jkf._linalg.products import eps
from jkf._model.arrays import concrete
from jkf._model.base import BaseModel
from jkf._model.linear import Model
from jkf._model.placing import as_jax, is_traced
from jkf._model.results import result, static
from jkf._model.shapes import COVARIANCES
from jkf._model.status import warn
from jkf._model.switching import DiscreteModel, field_in

Fitted = TypeVar("Fitted", bound=DiscreteModel)
Concluded = TypeVar("Concluded", bound="FitResult")


class Row(NamedTuple):
    """A free parameter."""

    name: str
    estimate: float
    error: float
    lower: float | None = None
    upper: float | None = None


@result
class FitResult(Generic[Fitted]):
    """What `fit`, `fit_params` and `fit_em` return. Independent fits add batch axes."""

    CODES: ClassVar = FitStatus

    model: Fitted
    """The fitted model."""
    params: PyTree[Array]
    """The free fields by name, or the parameters of `fit_params`."""
    log_likelihood: Array
    """Summed over the series that share the model. It leaves out any penalty."""
    converged: Array
    """Whether `status` is `CONVERGED`."""
    status: Array
    """A `FitStatus`."""
    steps: Array
    """How many the search took."""
    history: Array
    """The log-likelihood less any penalty, before each step and at the end. In a batch or under
    `jit` the last value is repeated, to a length of `max_steps + 1`."""
    aic: Array
    """2 k - 2 log L, with k free numbers."""
    bic: Array
    """k log n - 2 log L, with n observed values."""
    _objective: Objective
    _x: Array
    _scales: Array
    _at_bound: Array
    _method: Method = static()

    @staticmethod
    def _of(objective: Objective, found: Outcome, guess: BaseModel, method: Method) -> "FitResult":
        path, scales = found.path, found.shape.scales
        x, loss = with_optimum_derivative(objective, path.x, path.value, scales)
        model, value = objective.model(x), objective.cost(x) - loss
        status = jax.lax.stop_gradient(objective).judged(
            found.status, *jax.lax.stop_gradient((guess, model))
        )
        size = jnp.sum((objective.effective(x) | found.at_bound).astype(x.dtype))
        return FitResult(
            model=model,
            params=objective.estimates(x),
            log_likelihood=value,
            converged=status == FitStatus.CONVERGED.value,
            status=status,
            steps=path.steps,
            history=-path.history,
            aic=2 * size - 2 * value,
            bic=size * jnp.log(objective.count) - 2 * value,
            _objective=objective,
            _x=x,
            _scales=scales,
            _at_bound=found.at_bound,
            _method=method,
        )

    @property
    def _optimum(self) -> Optimum:
        return Optimum(self._objective, self._x, self._scales, self._at_bound)

    @functools.cached_property
    def _uncertainty(self) -> Errors:
        return errors(self._optimum, self.model)

    @property
    def standard_errors(self) -> PyTree[Array]:
        """Shaped like `params`, from the Hessian, which is computed on first use.

        Zero for a fixed entry, infinite for one that the data do not identify, and NaN for a
        variance at zero or a parameter on the optimiser's bound.
        """
        return self._uncertainty.standard

    def _check_is_one(self) -> None:
        if self._x.ndim > 1:
            raise ValueError(
                "This result holds a batch of fits. Pick one first: "
                "jax.tree.map(lambda leaf: leaf[i], fit)."
            )

    def _rows(self) -> Iterator[Row]:
        self._check_is_one()
        by_field = self._objective.fields is not None
        others = map(jax.tree.leaves, (self._uncertainty.standard, self._uncertainty.free))
        for (path, value), error, free in zip(
            jax.tree.leaves_with_path(self.params), *others, strict=True
        ):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
            value, error, free = map(np.asarray, (value, error, free))
            for index in map(tuple, np.argwhere(free)):
                mirrored = by_field and field_in(name) in COVARIANCES and index[-2] > index[-1]
                later_step = (
                    by_field
                    and name in self.model.varying
                    and any(index[: 1 - self.model._rank(name)])
                )
                if not mirrored and not later_step:
                    place = f"[{', '.join(map(str, index))}]" if index else ""
                    yield Row(name + place, float(value[index]), float(error[index]))

    def _remarks(self, rows: list[Row]) -> list[str]:
        """On estimates at the end of their range."""
        found = []
        for name, zero in self._uncertainty.at_zero.items():
            found += [
                f"The variance {name}[{i}, {i}] is at zero."
                for i in np.flatnonzero(np.asarray(zero))
            ]
            if self._objective.fields is not None and _is_singular(self, name, np.asarray(zero)):
                found.append(
                    f"{name} is singular: some combination of its noises is at zero. On that "
                    "boundary, its standard errors are only a rough guide."
                )
        if np.asarray(self._at_bound).any():
            held = ", ".join(row.name for row in rows if np.isnan(row.error))
            found.append(f"The optimizer holds {held} on a bound.")
        return found

    @property
    def findings(self) -> tuple[str, ...]:
        """What to know before using the estimates, a sentence each."""
        rows, status = list(self._rows()), FitStatus(int(self.status))
        found = (
            [] if status == FitStatus.CONVERGED else [f"The fit {reasons(self._method)[status]}."]
        )
        if status == FitStatus.BAD_START:
            return tuple(found)
        found += self._remarks(rows)
        if unidentified := [row.name for row in rows if np.isinf(row.error)]:
            found.append(
                f"The data do not identify {', '.join(unidentified)}: along some direction, "
                "other values fit as well."
            )
        return tuple(found)

    def _notes(self) -> list[str]:
        """What was not estimated."""
        fields, model = self._objective.fields, self.model
        if fields is None:
            return []
        unused = {"m0", "P0"} if all(model.diffuse) else set()
        held = [name for name in model._arrays() if name not in {*fields.names, *unused}]
        found = [f"Held fixed: {', '.join(held)}."] * bool(held)
        if isinstance(model, Model) and model.sensors == 1:
            found.append(
                "To estimate ARMA coefficients, or one variance for each part of a sum, use "
                "jkf.components."
            )
        return found

    def _report(self) -> Report:
        rows = list(self._rows())
        has_limits = any(row.lower is not None for row in rows)
        return Report(
            opening=[
                f"{FitStatus(int(self.status)).name} after {int(self.steps)} steps",
                f"log-likelihood {self.log_likelihood:.4f}   AIC {self.aic:.2f}   "
                f"BIC {self.bic:.2f}",
            ],
            headings=["estimate", "std. error", *["2.5%", "97.5%"] * has_limits],
            rows={
                row.name: [
                    f"{row.estimate:.6g}",
                    f"{row.error:.4g}",
                    *(f"{own:.4g}" for own in row[3:] if has_limits),
                ]
                for row in rows
            },
            closing=[*self.findings, *self._notes()],
        )

    def summary(self) -> str:
        """The estimates with their standard errors, the findings, and what was held fixed."""
        return self._report().as_text()

    def _repr_html_(self) -> str | None:
        """For a notebook."""
        return self._report().as_html() if self._x.ndim == 1 and not is_traced(self) else None


def _is_singular(fit: FitResult, name: str, at_zero: np.ndarray) -> bool:
    """Among its free variances that are not at zero."""
    free = np.asarray(fit._uncertainty.free[name]).diagonal().astype(bool) & ~at_zero
    cov = np.asarray(fit.params[name])[np.ix_(free, free)]
    deviations = np.sqrt(cov.diagonal())
    if len(cov) < 2 or not (np.isfinite(cov).all() and deviations.all()):
        return False
    return np.linalg.eigvalsh(cov / np.outer(deviations, deviations))[0] < eps(cov) ** 0.5 * 10


def warn_of_failures(
    status: Array,
    noun: str,
    reasons: Mapping[FitStatus, str],
    labels: Sequence[Hashable] | None = None,
) -> None:
    """`labels` are those of a batch with one axis."""
    codes = concrete(status)
    if codes is None:
        return
    for code in map(FitStatus, np.unique(codes)):
        if code in reasons:
            which = np.argwhere(codes == code)
            first = which[0].tolist() if labels is None else labels[which[0, 0]]
            place = f"{noun} {first!r} ({len(which)} of {codes.size} in all)"
            warn(f"{code.name}: {place if codes.ndim else f'The {noun.lower()}'} {reasons[code]}.")


def single_history(history: Array, steps: Array) -> Array:
    """Without its padding, if it is that of one search and is not traced."""
    if steps.ndim or is_traced((history, steps)):
        return history
    return as_jax([np.asarray(history)[: int(steps) + 1]])[0]


def conclude(fit: Concluded, labels: Sequence[Hashable] | None = None) -> Concluded:
    """Warn of fits that did not converge, and trim the history of a single one."""
    warn_of_failures(fit.status, "Fit", reasons(fit._method), labels)
    vars(fit)["history"] = single_history(fit.history, fit.steps)
    return fit
