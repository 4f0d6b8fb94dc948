"""From the arguments of a public call to checked, uniform problems of one series each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._inference.arguments import Arguments
from jkf._inference.state import State, prior_moments
from jkf._inference.tally import Lingering, Verdict, worse
from jkf._linalg import flow
from jkf._linalg.factor import SMALL
from jkf._linalg.products import diagonal
from jkf._loop.batching import over_batch
from jkf._model import data
from jkf._model.arrays import common_dtype, concrete
from jkf._model.fields import Fields, split_fields
from jkf._model.nonlinear import functions_of
from jkf._model.shapes import PerStep
from jkf._model.status import Loss, Setting, Status, all_known_ok, report
from jkf._steps.forward import worst
from jkf._steps.update import Moments


class Problem(NamedTuple):
    """One series, in one float type."""

    constant: Fields
    varying: Fields
    """With a leading time axis, and the data among them."""
    start: Moments
    status: Any
    """What was wrong before the first step."""
    lingering: Lingering
    gate: Any = None
    """The largest NIS to accept, for each number of degrees of freedom."""
    functions: Any = None
    variances: Any = None
    """The diagonal of R, where that is all of R and worth knowing."""

    def by_shortest_route(self, solve: Callable[["Problem"], Any]) -> Any:
        """`solve(self)`, at a cost linear in the sensors if they prove many and uncorrelated."""
        r, fields = self.constant.R, self.constant | self.varying
        if r is None or len(r) <= max(2 * SMALL, 3 * len(self.start.mean)):
            return solve(self)
        if fields.N is not None or fields.gain is not None or self.functions is not None:
            return solve(self)
        variances = diagonal(r)
        separate = jnp.all(variances > 0) & (jnp.count_nonzero(r) == len(r))
        return flow.cond(
            separate, lambda: solve(self._replace(variances=variances)), lambda: solve(self)
        )

    @property
    def holds_user_code(self) -> bool:
        return self.functions is not None

    @property
    def is_coupled(self) -> bool:
        """Whether the covariance depends on the data's values."""
        return self.gate is not None or self.functions is not None

    @property
    def has_constant_gains(self) -> bool:
        """Whether the covariance half reads nothing of a step but its gaps."""
        return not self.is_coupled and not self.varying.present() & {*"FHQRN", "gain"}

    def is_one_system(self, marks: "Problem") -> bool:
        """Whether a batch, whose batched leaves are marked, differs only in data and first mean."""
        system = marks._replace(
            varying=marks.varying._replace(y=None, u=None, truth=None),
            start=marks.start.spread,
            status=None,
        )
        return not self.is_coupled and not any(jax.tree.leaves(system._replace(lingering=None)))  # type: ignore[arg-type]

    def has_same_gaps(self) -> Any:
        y = self.varying.y
        if y.ndim == 2:
            return True
        # A plain sum is three times as fast as the comparison, and settles most cases.
        same = lambda: jnp.all(jnp.isnan(y) == jnp.isnan(y[:1]))  # noqa: E731
        return flow.cond(jnp.isnan(jnp.sum(y)), same, lambda: jnp.array(True))


def in_one_dtype(model: Any, state: Any, *series: Any) -> tuple[Any, ...]:
    """The same arguments, with every real array in the type that JAX's rules give."""
    dtype = common_dtype(jax.tree.leaves((model, state, series)))

    def convert(leaf: Array) -> Array:
        return jax.lax.convert_element_type(leaf, dtype)

    def convert_floats(leaf: Array) -> Array:
        return convert(leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return *jax.tree.map(convert_floats, (model, state)), *jax.tree.map(convert, series)


def pose(
    model: Any, y: Array, u: Any, state: State | None = None, gate: Any = None, gain: Any = None
) -> Problem:
    constant, varying = split_fields(model)
    if state is None:
        start, status = prior_moments(model)
        lingering = Lingering.none(start.mean)
    else:
        start, status, lingering = state._moments(), state.status, state._lingering
        if state._revealed is not None:
            # Only reached under a trace: `read_arguments` cannot see the values there.
            midway = jnp.any(state._revealed[1].explained != 0)
            status = worse(status, worst((midway, Status.NOT_FINITE)))
            start = start._replace(mean=jnp.where(midway, jnp.nan, start.mean))
    gate = None if gate is None else gate.astype(y.dtype)
    if isinstance(gain, PerStep):
        varying = varying._replace(gain=gain.values)
    else:
        constant = constant._replace(gain=gain)
    return flow.alike(
        Problem(
            constant,
            varying._replace(y=y, u=u),
            start,
            status,
            lingering,
            gate,
            functions_of(model),
        )
    )


def for_each_series(
    solve: Callable[..., Any], arguments: Arguments, **more: tuple[Any, int]
) -> Any:
    """`solve(problem)` over the batch, and over `more` arguments given as `(value, rank)`."""
    model, y, u, state, gate, gain = arguments
    model, state, y, u, gain = in_one_dtype(model, state, y, u, gain)
    return over_batch(
        lambda model, y, u, state, gain, **own: solve(pose(model, y, u, state, gate, gain), **own),
        model=(model, None),
        y=(y, 2),
        u=(u, 2),
        state=(state, None),
        gain=(gain, 3 if isinstance(gain, PerStep) else 2),
        **more,
    )


def announce(
    y: object,
    verdict: Verdict,
    dtype: np.dtype,
    form: str,
    status_in_form: Callable[[str], Array] | None = None,
    *,
    parallel: bool = False,
) -> None:
    """Raise or warn about the verdict of a run, which was in this float type and form.

    `status_in_form` runs it again, sequentially, so that a form is tried before it is advised.
    """
    if all_known_ok(verdict.status):
        return
    data.refuse_infinite(y)
    losses, trial = concrete(verdict.losses), None
    if losses is None:
        return report(verdict.status, verdict.failed_step)
    if status_in_form is not None and form != "sqrt" and (losses & Loss.of_variances()).any():
        trial = concrete(status_in_form("sqrt"))
    setting = Setting(dtype == np.float32, form, parallel, losses, trial)
    report(verdict.status, verdict.failed_step, setting=setting)
