"""What the smoother's and the score's passes back over a series have in common."""

from typing import Any

from jkf._inference.problem import Problem
from jkf._model.fields import Fields
from jkf._steps.backward import Trace
from jkf._steps.update import Step


def leave_trace(step: Step, *, with_state: bool, with_fields: bool = False) -> Trace:
    correction = step.gains.correction
    return Trace(
        epoch=step.epoch,
        gain=correction.gain,
        precision=correction.precision,
        noise_gain=step.gains.noise_gain,
        innovation=step.update.innovation,
        mean=step.update.mean if with_state else None,
        posterior=correction.posterior if with_state else None,
        linearized=Fields(**{name: getattr(step.fields, name) for name in "FHQR"})
        if with_fields
        else Fields(),
    )


def epoch_pattern(problem: Problem) -> Any:
    """A backward recursion can settle wherever the forward one had."""
    return (lambda x: x[1][0].epoch) if problem.has_constant_gains else None
