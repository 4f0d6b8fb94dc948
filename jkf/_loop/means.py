"""The fast routes for a recursion without a covariance half, such as a simulation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax

from jkf._loop.dispatch import run_job
from jkf._loop.recursion import Recursion, Runner, no_covariance_half


class _Means(NamedTuple):
    """Runs that share `context` can always share tiles."""

    context: Any
    carry: Any
    xs: Any

    def by_shortest_route(self, solve: Callable[[Any], Any]) -> Any:
        return solve(self)

    def is_one_system(self, marks: "_Means") -> bool:
        return not any(jax.tree.leaves(marks.context))

    @property
    def holds_user_code(self) -> bool:
        return False


def run_means(step: Callable[..., Any], context: Any, carry: Any, xs: Any) -> Any:
    """The outputs of a recursion that is all mean half."""

    def job(run: Runner, means: _Means) -> Any:
        return run(Recursion(no_covariance_half, step), means.context, None, *means[1:])[2]

    return run_job(job, _Means(context, carry, xs), share_gains=True, no_gaps=True)
