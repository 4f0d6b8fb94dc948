"""Reducing runs to sums, in chunks, so that memory does not grow with their number."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jkf._inference.filtering import PER_STEP
from jkf._inference.forward_pass import forward_pass
from jkf._inference.problem import Problem, for_each_series
from jkf._linalg import flow
from jkf._linalg.factor import ldl, reciprocal, root, rounding
from jkf._linalg.products import diagonal, dot, eps, mv, zero_outside
from jkf._loop.dispatch import run_job
from jkf._loop.recursion import Runner
from jkf._loop.sharding import summed_over_devices
from jkf._steps.update import Step
from jkf._study.design import Design


class Sums(NamedTuple):
    """Over the runs that did not fail. All but the counts of runs have a time axis."""

    good: Any
    failed: Any
    error: Any
    squared_error: Any
    variance: Any
    flat: Any
    """How often the filter's variance was infinite; None without a diffuse prior."""
    nees: Any
    nees_freedom: Any
    nis: Any
    nis_freedom: Any
    statistics: Any
    magnitude: Any
    """Of the measurements, in float32 only, to tell whether rounding matters."""


class Total(NamedTuple):
    """Sums with what rounding has cost them, so that float32 can add up any number of runs."""

    value: Sums
    dropped: Sums

    @staticmethod
    def of(sums: Sums) -> "Total":
        return Total(sums, jax.tree.map(jnp.zeros_like, sums))

    def plus(self, other: "Total") -> "Total":
        def dropped(a: Array, b: Array, before_a: Array, before_b: Array) -> Array:
            larger, smaller = flow.select(jnp.abs(a) >= jnp.abs(b), (a, b), (b, a))
            return before_a + before_b + jax.lax.stop_gradient(smaller - ((a + b) - larger))

        values = self.value, other.value
        return Total(
            jax.tree.map(jnp.add, *values),
            jax.tree.map(dropped, *values, self.dropped, other.dropped),
        )

    def sums(self) -> Sums:
        return jax.tree.map(jnp.add, self.value, self.dropped)


def _record(diffuse: bool, step: Step) -> dict[str, Any]:
    """NEES counts the directions in which the filter admits to any error at all."""
    truth, mean, cov = step.fields.truth, PER_STEP["mean"](step), PER_STEP["cov"](step)
    unknown = jnp.isinf(diagonal(cov))
    cov = zero_outside(~unknown, cov) if diffuse else cov
    error, parts, variances = mean - truth, ldl(cov), diagonal(cov)
    unmixed = mv(parts.unmix, error)
    allowed = 8 * root(rounding(mean) * mv(parts.unmix**2, variances))
    allowed += eps(mean) ** 0.5 * jnp.sum(jnp.abs(parts.unmix), axis=1) * jnp.max(jnp.abs(truth))
    weights = jnp.where(parts.pivots == 0, 0, reciprocal(parts.pivots))
    nees = dot(weights * unmixed, unmixed)
    nees = flow.cond(
        jnp.any(parts.pivots == 0),
        lambda: jnp.where(
            jnp.any((parts.pivots == 0) & (jnp.abs(unmixed) > allowed)), jnp.inf, nees
        ),
        lambda: nees,
    )
    freedom, flat = jnp.sum(parts.pivots > 0, dtype=mean.dtype), None
    if diffuse:
        flat = unknown.astype(mean.dtype)
        nees, freedom = flow.select(
            jnp.any(flat > 0), (jnp.zeros_like(nees), 0 * freedom), (nees, freedom)
        )
    return {
        "error": error,
        "variance": variances,
        "flat": flat,
        "nees": nees,
        "nees_freedom": freedom,
        "nis": step.offered.nis,
        "nis_freedom": step.freedom.astype(mean.dtype),
    }


def _job(form: str, diffuse: bool, run: Runner, problem: Problem) -> tuple[dict[str, Array], Array]:
    out = forward_pass(run, problem, form, partial(_record, diffuse))
    return out.records, out.tally.status


def _chunk_sums(design: Design, numbers: Array, wanted: Array) -> Sums:
    def one(number: Array) -> tuple[dict[str, Any], Array]:
        x, y = design.draw(number)

        def solve(problem: Problem) -> Any:
            problem = problem._replace(varying=problem.varying._replace(truth=x))
            complete = design.dropout is None and design.simulator is None
            return run_job(
                partial(_job, design.form, any(design.model.diffuse)),
                problem,
                share_gains=design.dropout is None,
                no_gaps=complete,
            )

        records, status = for_each_series(solve, design.arguments(y))
        own = design.statistics and design.statistics(design.run(x, y))
        magnitude = jnp.nan_to_num(jnp.abs(y)) if y.dtype == jnp.float32 else None
        return records | {"statistics": own, "magnitude": magnitude}, (status == 0) & jnp.isfinite(
            jnp.sum(records["nees"])
        )

    records, sound = jax.vmap(one)(numbers)
    good, dtype = wanted & sound, design.model._dtype
    records |= {"squared_error": records["error"] ** 2}

    def total(values: Array) -> Array:
        flat = values.astype(dtype).reshape(len(good), -1)
        return jnp.sum(jnp.where(good[:, None], flat, 0), axis=0).reshape(values.shape[1:])

    counts = (jnp.sum(runs, dtype=jnp.uint32) for runs in (good, wanted & ~sound))
    return Sums(*counts, **jax.tree.map(total, records))


@partial(jax.jit, static_argnames=("chunk", "rounds", "mesh"))
def block_total(
    design: Design, first: Array, end: Array, chunk: int, rounds: int, mesh: Any
) -> Total:
    """The runs from `first` up to `end`, in at most so many rounds of one chunk on each device."""
    devices = 1 if mesh is None else mesh.size

    def on_device(device: Array, shared: tuple[Design, Array, Array]) -> Total:
        design, first, end = shared

        def chunk_sums(start: Array) -> Sums:
            numbers = start + jnp.arange(chunk, dtype=jnp.uint32)
            return design.over_filters(lambda one: _chunk_sums(one, numbers, numbers < end))

        def add_round(total: Total, start: Array) -> tuple[Total, None]:
            more = lambda: total.plus(Total.of(compiled(start)))  # noqa: E731
            return flow.cond(start < end, more, lambda: total), None

        compiled = jax.jit(chunk_sums)
        starts = first + chunk * (
            device.astype(jnp.uint32) + devices * jnp.arange(rounds, dtype=jnp.uint32)
        )
        nothing = jax.tree.map(
            lambda like: jnp.zeros(like.shape, like.dtype), jax.eval_shape(compiled, starts[0])
        )
        return flow.scan(jax.checkpoint(add_round), Total.of(nothing), starts)[0]

    return summed_over_devices(mesh, on_device, (design, first, end))
