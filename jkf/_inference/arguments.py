"""What a user passed to a call on a whole series, checked."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jkf._inference.gating import GateLike, read_screen
from jkf._inference.state import State, check_state
from jkf._linalg.symbolic import refuse_if_symbolic
from jkf._loop.batching import batch_shape
from jkf._loop.gaps import KnownGaps
from jkf._loop.plan import FirstTry
from jkf._loop.sharding import as_automatic
from jkf._model import data
from jkf._model.arrays import concrete, one_of
from jkf._model.dtypes import Numbers, common_dtype
from jkf._model.labels import check_same_times
from jkf._model.linear import Model
from jkf._model.masks import masked
from jkf._model.shapes import PerStep
from jkf._model.switching import DiscreteModel, SwitchingModel
from jkf._steps.conditioning import FORMS
from jkf._steps.screen import Screen
from jkf._types import Numeric


class Arguments(NamedTuple):
    """What a user passed, checked. Any part may have batch axes."""

    model: DiscreteModel
    y: Numbers
    u: Numbers | None = None
    state: State | None = None
    screen: Screen | None = None
    gain: Numbers | PerStep | None = None
    gaps: KnownGaps | None = None
    """Those of `y`, where the route of a batch depends on them."""
    length: Array | None = None
    """This and the rest are those of a `Problem`."""
    first_try: FirstTry | None = None
    wants_score: Array | None = None
    observed: Numbers | None = None
    """Under a mask, which values of `y` count. The others are zero."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        model, y, u, state, _, gain, *_ = self
        if y.ndim == 2 and u is state is gain is None and not model._is_batch:
            return ()
        return batch_shape(
            model=(model, None),
            y=(y, 2),
            u=(u, 2),
            state=(state, None),
            gain=(gain, 2 + isinstance(gain, PerStep)),
        )

    def under(self, screen: Screen | None) -> "Arguments":
        """Series that are screened share nothing, whatever their gaps."""
        return self if screen is None else self._replace(screen=screen, gaps=None)

    @property
    def dtype(self) -> np.dtype:
        """The float type that the call computes in."""
        return common_dtype(jax.tree.leaves((self.model, self.y, self.u, self.state, self.gain)))


def read_form(form: str | None, state: State | None = None) -> str:
    return one_of("form", (state.form if state else "joseph") if form is None else form, FORMS)


def _known_gaps(y: Numbers, observed: Numbers | None) -> KnownGaps | None:
    if observed is None and y.dtype == bool:  # readings, which must not be taken for a mask
        observed = np.broadcast_to(True, y.shape)
    return KnownGaps.of(y if observed is None else observed)


def read_arguments(
    model: DiscreteModel,
    y: Numeric,
    u: Numeric | None,
    state: State | None = None,
    gate: GateLike | None = None,
    *,
    robust: Numeric | None = None,
    mask: Numeric | None = None,
    ahead: int = 0,
    needs_cov: bool = True,
) -> Arguments:
    """`ahead` counts the steps after the data that inputs and per-step fields must cover."""
    data.check_model(model)
    given = y, u
    y, observed = masked(data.read_measurements(model, y), mask)
    steps = y.shape[-2] + ahead
    counted = f" ({y.shape[-2]} of data and {ahead} to forecast)" if ahead else ""
    data.check_steps(model, steps, counted)
    if state is not None:
        check_state(model, state, needs_cov)
        explained = state._noise_estimate and concrete(state._noise_estimate[1].explained)
        if explained is not None and np.any(explained):
            raise ValueError(
                "state has been updated but not predicted, and with correlated noise that "
                "prediction depends on the update. Pass jkf.predict(model, state)."
            )
    u = data.read_inputs(model, u, steps, counted=counted)
    if u is not None:
        check_same_times(*given)
    if mask is not None:
        check_same_times(given[0], mask, "mask")
    model = model._as_of_now(u)
    screen = read_screen(gate, robust, y.shape[-1])
    gaps_matter = screen is None and isinstance(model, Model) and (y.ndim > 2 or model._is_batch)
    gaps = _known_gaps(y, observed) if gaps_matter else None
    model, y, u, state, observed = as_automatic((model, y, u, state, observed))
    return Arguments(model, y, u, state, screen, gaps=gaps, observed=observed)


def check_parallel(arguments: Arguments, form: str) -> None:
    model, state = arguments.model, arguments.state
    refuse_if_symbolic(arguments.y.shape[-2], "parallel=True")
    obstacles = {
        "gate or robust, which depend on all steps before": arguments.screen is not None,
        "gain": arguments.gain is not None,
        "form='sqrt', as it combines covariances": form == "sqrt",
        "a diffuse prior": any(model.diffuse) if state is None else state._diffuse is not None,
        "a nonlinear or switching model": "F" not in vars(model),
    }
    for obstacle in (name for name, applies in obstacles.items() if applies):
        raise ValueError(f"parallel=True cannot be used with {obstacle}. Use parallel=False.")


def refuse_switching(model: DiscreteModel, what: str, cure: str) -> None:
    if isinstance(model, SwitchingModel):
        raise ValueError(f"{what} cannot be used with a switching model. {cure}")


def read_keep(keep: str | Iterable[str] | None, choices: Collection[str]) -> tuple[str, ...]:
    if keep is None:
        return tuple(choices)
    names = keep if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]
    return tuple(sorted({one_of("each name in keep", name, choices) for name in names}))
