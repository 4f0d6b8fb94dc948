"""What a user passed to a call on a whole series, checked."""

from typing import Any, NamedTuple

import numpy as np

from jkf._inference.gating import gate_limits
from jkf._inference.state import State, check_state
from jkf._loop.sharding import as_automatic
from jkf._model import data
from jkf._model.arrays import concrete, one_of
from jkf._model.labels import check_same_times
from jkf._steps.conditioning import FORMS


class Arguments(NamedTuple):
    """What a user passed, checked. Any part may have batch axes."""

    model: Any
    y: Any
    u: Any = None
    state: State | None = None
    gate: Any = None
    gain: Any = None


def read_form(form: str | None, state: State | None = None) -> str:
    return one_of("form", (state.form if state else "joseph") if form is None else form, FORMS)


def read_arguments(
    model: Any,
    y: Any,
    u: Any,
    state: Any = None,
    gate: Any = None,
    *,
    ahead: int = 0,
    needs_cov: bool = True,
) -> Arguments:
    """`ahead` counts the steps after the data that inputs and per-step fields must cover."""
    data.check_model(model)
    given = y, u
    y = data.read_measurements(model, y)
    steps = y.shape[-2] + ahead
    counted = f" ({y.shape[-2]} of data and {ahead} to forecast)" if ahead else ""
    data.check_steps(model, steps, counted)
    if state is not None:
        check_state(model, state, needs_cov)
        explained = state._revealed and concrete(state._revealed[1].explained)
        if explained is not None and np.any(explained):
            raise ValueError(
                "state has been updated but not predicted, and with correlated noise that "
                "prediction depends on the update. Pass jkf.predict(model, state)."
            )
    u = data.read_inputs(model, u, steps, counted=counted)
    if u is not None:
        check_same_times(*given)
    model = model._as_of_now(u)
    return Arguments(*as_automatic((model, y, u, state)), gate_limits(gate, y.shape[-1]))  # type: ignore[call-arg]
