"""Batches of models."""

from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jkf._model.arrays import common_dtype
from jkf._model.base import BaseModel
from jkf._model.nonlinear import NonlinearModel
from jkf._model.results import result, static
from jkf._model.switching import SwitchingModel

AnyModel = TypeVar("AnyModel", bound=BaseModel)


@result
class Shared:
    """Any arrays as an argument that is broadcast. `shard_map` cannot close over them."""

    tree: PyTree
    batch_axes: int = static(default=0)

    def _ranks(self) -> list[int]:
        return [leaf.ndim - self.batch_axes for leaf in jax.tree.leaves(self.tree)]


def _as_built_now(model: AnyModel) -> AnyModel:
    if isinstance(model, SwitchingModel):
        return model._each(_as_built_now)
    return model.replace() if isinstance(model, NonlinearModel) else model


def _outline(model: BaseModel) -> dict[str, object]:
    fields = {name: vars(model)[name] for name in model.ARRAYS + model.SETTINGS}
    for i, mode in enumerate(fields.pop("modes", ())):
        fields |= {f"modes[{i}].{name}": own for name, own in _outline(mode).items()}
    shapes = jax.tree.map(lambda leaf: getattr(leaf, "shape", leaf), fields)
    return {"type": type(model).__name__, **shapes}


def stack(models: Sequence[AnyModel]) -> AnyModel:
    """Join models of the same structure into a batch, along a new first axis.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> jkf.stack([model, model.replace(R=4.0)]).batch_shape
    (2,)
    """
    models = list(models)
    if not models or not all(isinstance(model, BaseModel) for model in models):
        raise ValueError("models must be a sequence of one or more jkf models.")
    # Functions are compared by what they compute now, not when each model was built.
    models = list(map(_as_built_now, models))
    models = [m._with_all_batch_axes() if m._is_batch else m for m in models]

    first = _outline(models[0])
    for index, model in enumerate(models):
        for name, found in _outline(model).items():
            if found != first[name]:
                raise ValueError(
                    f"Stacked models must have the same fields and shapes, but {name} is "
                    f"{first[name]} in models[0] and {found} in models[{index}]. To compare "
                    "models of different kinds, pass jkf.monte_carlo a list or a dict of them."
                )
    dtype = common_dtype(jax.tree.leaves(models))

    def join(*leaves: jax.Array) -> jax.Array:
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
        if traced:
            return jnp.stack(leaves, dtype=dtype)
        return jax.device_put(np.stack(leaves, dtype=dtype))  # XLA is slow with many operands

    return jax.tree.map(join, *models)
