"""The two parts of a step of any filter: taking in a measurement, and moving ahead."""

from jax import Array
from jaxtyping import Int

from jkf._model.fields import Fields
from jkf._steps import gating, switching
from jkf._steps.forward import Coupling
from jkf._steps.records import Context, Moments, Move, Step
from jkf._steps.screen import Ruling
from jkf._steps.update import move_on, take_in


def take_measurement(
    form: str,
    context: Context,
    prior: Moments,
    fields: Fields,
    streaks: Int[Array, "groups"] | None = None,
) -> Step:
    """`streaks` are those of the screen's last `Ruling`."""
    filters = [(context, prior, fields)]
    if context.modes:
        pairs = enumerate(zip(context.modes, prior.modes.each, strict=True))
        filters = [(mode, own, fields.of_mode(i)) for i, (mode, own) in pairs]
    steps = [take_in(form, *own) for own in filters]
    if context.screen is not None:
        assert streaks is not None
        offers = list(zip(filters, steps, strict=True))
        each = [gating.doubts(form, *own, step) for own, step in offers]
        doubts = switching.common_doubts(prior.modes, each) if context.modes else each[0]
        ruling = Ruling.of(context.screen, doubts, streaks)
        steps = [gating.carry_out(form, *own, step, ruling) for own, step in offers]
    return switching.combined(context, prior, fields, steps) if context.modes else steps[0]


def move(
    context: Context,
    now: Moments,
    noise_estimate: tuple[Array | None, Coupling | None],
    fields: Fields,
) -> Move:
    if context.modes:
        return switching.mix_and_move(context, now.modes, fields)
    return move_on(context, now, noise_estimate, fields)
