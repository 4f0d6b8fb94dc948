"""What all fits share: their options, their batches, and the way from a search to a result."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jaxtyping import PyTree

from jkf._fit.descent import Settings, Task
from jkf._fit.jumps import Jumps
from jkf._fit.optimizer import Constraints
from jkf._fit.restarts import best_of_starts
from jkf._fit.result import FitResult
from jkf._fit.search import Outcome
from jkf._inference.arguments import Arguments, read_arguments
from jkf._loop.batching import batch_shape, over_batch
from jkf._loop.plan import Structure, fits_in_a_tile
from jkf._loop.progress import someone_is_watching
from jkf._loop.solvers import batched_in_turn
from jkf._model import data
from jkf._model.arrays import as_count
from jkf._model.nonlinear import DiscreteModel
from jkf._model.results import result
from jkf._types import Numeric


def _search(settings: Settings, task: Task) -> tuple[Outcome, Array]:
    """The outcome, and which numbers were free to move."""
    x = task.objective.start
    movable = jnp.ones(len(x), bool)
    if task.optimizer is not None:
        movable = Constraints(task.optimizer, task.objective.unravel).movable(x, settings.max_steps)
    return best_of_starts(task, settings, movable), movable


def fit_one(task: Task, settings: Settings) -> FitResult:
    objective = task.objective
    search = partial(_search, settings)
    guess, y = objective.model(objective.start), objective.y
    structure = Structure(len(guess.diffuse), guess.sensors, y.shape[-2])
    tile = partial(fits_in_a_tile, structure, len(objective.start)) if y.ndim == 2 else None
    found, movable = batched_in_turn(search, lax.stop_gradient(task), kernel=False, tile=tile)
    if task.optimizer is None:
        return FitResult._of(objective, found, guess, "L-BFGS")
    held = jnp.where(movable, found.path.x, objective.start)
    objective = objective.holding(movable & ~found.at_bound, held)
    return FitResult._of(objective, found, guess, "optimizer")


@result
class _Shared:
    """Arrays without batch axes. `shard_map` must be handed them: it cannot close over them."""

    tree: PyTree

    def _ranks(self) -> list[int]:
        return [leaf.ndim for leaf in jax.tree.leaves(self.tree)]


def for_each_fit(
    one: Callable[[PyTree, Array, Array | None, PyTree], FitResult],
    series: Arguments,
    shared: PyTree,
    independent: bool,
) -> FitResult:
    """`one(model, y, u, shared)` on all the series at once, or on each alone."""
    model, y, u = series.model, series.y, series.u
    if independent or (model is not None and model.batch_shape):
        return over_batch(
            lambda model, y, u, shared: one(model, y, u, shared.tree),
            model=(model, None),
            y=(y, 2),
            u=(u, 2),
            shared=(_Shared(shared), None),
        )
    shape = batch_shape(y=(y, 2), u=(u, 2))
    return one(
        model, jnp.broadcast_to(y, shape + y.shape[-2:]), jax.tree.map(jnp.asarray, u), shared
    )


def read_series(
    model: DiscreteModel, y: Numeric, u: Numeric | None, independent: bool
) -> Arguments:
    """The arguments, with their gaps known only if one fit takes all of `y` in its own shape."""
    arguments = read_arguments(model, y, u)
    shape = batch_shape(y=(arguments.y, 2), u=(arguments.u, 2))
    pooled = not (independent or model.batch_shape) and shape == arguments.y.shape[:-2]
    return arguments if pooled else arguments._replace(gaps=None)


def read_progress(progress: bool | None, arguments: Arguments, independent: bool) -> bool:
    """A bar suits one fit that runs now."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
    one_fit = not (traced or independent or arguments.model.batch_shape)
    if progress and not one_fit:
        raise ValueError("progress=True needs a single fit outside jit, vmap and grad.")
    return one_fit and someone_is_watching() if progress is None else progress


def read_options(
    arguments: Arguments,
    optimizer: optax.GradientTransformation | None,
    max_steps: int,
    starts: int,
    batch_size: int | None,
    independent: bool,
    progress: bool | None,
) -> Settings:
    """The settings of a search, as yet without jumps."""
    data.refuse_unfittable(arguments.y)
    if batch_size is not None:
        batch_size = as_count("batch_size", batch_size)
        pooled = not independent and not arguments.model.batch_shape and arguments.y.ndim > 2
        if optimizer is None or not pooled or batch_size > len(arguments.y):
            raise ValueError(
                "batch_size needs a stochastic optimizer, such as optax.adam(0.05), and at least "
                f"that many series that share one model, but y has shape {arguments.y.shape}."
            )
    return Settings(
        max_steps=as_count("max_steps", max_steps),
        starts=as_count("starts", starts),
        batch_size=batch_size,
        progress=read_progress(progress, arguments, independent),
        jumps=Jumps(),
        opening=Jumps(),
    )
