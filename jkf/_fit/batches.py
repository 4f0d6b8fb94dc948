"""The data of a call to fit: one series, several that share a model, or a fit for each."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import PyTree

from jkf._fit.objective import Series
from jkf._fit.result import FitResult
from jkf._inference.arguments import Arguments, read_arguments
from jkf._inference.running import padded
from jkf._loop.batching import batch_shape, over_batch
from jkf._loop.job import Job
from jkf._loop.padding import Padded
from jkf._loop.progress import someone_is_watching
from jkf._model import data
from jkf._model.placing import holds_a_key, is_at_hand, is_eager, is_traced
from jkf._model.stacking import Shared
from jkf._model.switching import DiscreteModel
from jkf._types import Numeric

_PASSES_IN_A_FIT = 50


def for_each_fit(
    one: Callable[[PyTree, Series, PyTree], FitResult],
    arguments: Arguments,
    shared: PyTree,
    independent: bool,
) -> FitResult:
    """`one(model, series, shared)` on all the series at once, or on each alone."""
    model, y, u = arguments.model, arguments.y, arguments.u
    if not independent and (model is None or not model._is_stack):
        return one(model, Series.pooled(arguments), shared)

    def alone(model: PyTree, y: Array, u: Array, observed: Array, shared: Shared) -> FitResult:
        length, own = shared.tree
        return one(model, Series(y, u, length, observed=observed), own)

    return over_batch(
        alone,
        model=(model, None),
        y=(y, 2),
        u=(u, 2),
        observed=(arguments.observed, 2),
        shared=(Shared((arguments.length, shared)), None),
    )


def _per_step_fields(fit: FitResult) -> list[Array]:
    return [fit.model._field(name) for name in fit.model.varying]


def read_progress(progress: bool | None, several: bool, arrays: PyTree) -> bool:
    if progress and (several or is_traced(arrays)):
        raise ValueError("progress=True needs a single fit outside jit, vmap and grad.")
    return someone_is_watching() if progress is None else progress


class Request(NamedTuple):
    arguments: Arguments
    independent: bool
    progress: bool
    exact_length: bool = False
    """Whether the fit would notice padding in the model's per-step fields."""
    built: bool = False
    """Whether the model is only an example of those that the user's function builds."""

    @staticmethod
    def read(
        model: DiscreteModel,
        y: Numeric,
        u: Numeric | None,
        mask: Numeric | None,
        independent: bool,
        progress: bool | None,
    ) -> "Request":
        arguments = read_arguments(model, y, u, mask=mask)
        data.refuse_unfittable(arguments.y, arguments.observed)
        several = bool(independent or model._is_stack)
        # The gaps are known only if one fit takes all of `y` in its own shape.
        if several or arguments.batch_shape != arguments.y.shape[:-2]:
            arguments = arguments._replace(gaps=None)
        return Request(arguments, bool(independent), read_progress(progress, several, arguments))

    @property
    def fits(self) -> tuple[int, ...]:
        """Their batch axes."""
        model, y, u, *_ = self.arguments
        if self.built:
            return batch_shape(y=(y, 2), u=(u, 2)) if self.independent else ()
        return self.arguments.batch_shape if self.independent or model._is_stack else ()

    @property
    def pooled_series(self) -> int:
        """How many one fit takes along the first batch axis, or 0 without such an axis."""
        batch = () if self.fits else self.arguments.batch_shape
        return batch[0] if batch else 0

    def is_single_and_eager(self, task: PyTree) -> bool:
        return not self.fits and is_eager((self.arguments, task))

    def _can_pad(self, task: PyTree) -> bool:
        is_batch = (self.built or not self.fits) and self.arguments.model._is_batch
        return not is_batch and is_at_hand((self.arguments, task))

    def _padded(self, call: Hashable) -> Padded:
        return padded(
            call,
            self.arguments,
            cuts_batch=bool(self.fits),
            pads_time=not self.exact_length,
            passes=_PASSES_IN_A_FIT,
        )

    def single(self, task: PyTree) -> tuple[Arguments, Callable[[FitResult], FitResult]]:
        """The arguments of one fit, padded if they can be, and what takes that off its result."""
        if not self._can_pad(task):
            return self.arguments, lambda fit: fit
        given = self._padded(jax.tree.structure(task))
        return given.piece(), lambda fit: given.trimmed(fit, _per_step_fields, 0)

    def run(self, compiled: Job, task: PyTree) -> FitResult:
        """`compiled(task, arguments)`, a jitted function."""
        if not self._can_pad(task) or holds_a_key((self.arguments, task and task.objective)):
            return compiled(task, self.arguments)
        given = self._padded((compiled, jax.tree.structure(task)))
        return given.run(Job(compiled.func, *compiled.args, task), _per_step_fields, len(self.fits))
