"""The annotations are true, and a user's type checker can see them."""

import dataclasses
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pytest
from jaxtyping import AbstractArray, jaxtyped

import jkf
from tests.cases import ROOT, build, full_spec, series

STEPS_CHECKED = """
import jax, jaxtyping, numpy as np
checked = ["jkf._steps", "jkf._linalg.products", "jkf._linalg.factor", "jkf._passes.per_step"]
with jaxtyping.install_import_hook(checked, "beartype.beartype"):
    import jkf
from jkf._linalg.products import mv
from tests.cases import FORMS, build, full_spec, series
y, u = series()
for form in FORMS:
    jax.eval_shape(lambda model: jkf.smooth(model, y, u, form=form), build(full_spec()))
model = build(full_spec(), diffuse=[True, False, False])
jax.eval_shape(lambda model: jkf.smooth(model, y, u, gate=0.99), model)
jax.eval_shape(jax.grad(lambda model: jkf.log_likelihood(model, y, u)), model)
jax.eval_shape(lambda model: jkf.forecast(model, y[:8], u, steps=4), model)
jax.eval_shape(lambda model: jkf.filter(model, y, u), model)
for method in ("extended", "unscented"):
    curved = jkf.NonlinearModel(
        lambda x, *_: x, lambda x, *_: x[:2] ** 2, np.eye(3), np.eye(2), P0=1.0, method=method,
        sigma_points=(0.1, -1.0, 0.0), residual=lambda a, b: a - b,
    )
    jax.eval_shape(lambda y: jkf.smooth(curved, y), y)
turning = curved.replace(state_angles=[0], iterations=3, R=lambda x, *_: x[:2] ** 2, residual=None)
bank = jkf.SwitchingModel([curved.replace(state_angles=[0]), turning], np.eye(2))
for own in (turning, bank):
    options = {"gate": jkf.Gate(0.99, [[0], [1]], 2), "robust": 4.0}
    jax.eval_shape(lambda y: jkf.smooth(own, y, **options), y)
many = jkf.Model(F=np.eye(2), H=np.ones((31, 2)), Q=1.0, R=1.0, diffuse=True)
jax.jit(jax.grad(jkf.log_likelihood)).lower(many, np.ones((5, 31), np.float32))
try:
    mv(jax.numpy.ones((2, 3)), jax.numpy.ones(2))
except jaxtyping.TypeCheckError:
    print("checked")
"""


@pytest.mark.slow
def test_the_steps_get_the_shapes_that_they_ask_for():
    command = [sys.executable, "-B", "-c", STEPS_CHECKED]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, check=False)
    assert done.stdout.strip() == "checked", done.stderr


def test_results_have_the_shapes_that_they_declare():
    model, (y, u) = build(full_spec()), series(lead=(5,))
    state = jax.eval_shape(jkf.init, model)
    calls = [
        partial(jkf.filter, model, y, u),
        partial(jkf.smooth, model, y, u),
        partial(jkf.forecast, model, y[:, :8], u, steps=4),
        partial(jkf.gain_schedule, model, 7),
    ]

    def check(call, *arguments):
        result, declared = call(*arguments), 0
        with jaxtyped("context"):
            for field in dataclasses.fields(result):
                if isinstance(field.type, type) and issubclass(field.type, AbstractArray):
                    assert isinstance(getattr(result, field.name), field.type), field.name
                    declared += 1
        assert declared >= 5

    for call in calls:
        jax.eval_shape(partial(check, call))
    update = partial(check, lambda state: jkf.update(model, state, np.ones(2), u[0, 0])[1])
    jax.eval_shape(update, state)


@pytest.mark.slow
def test_a_type_checker_sees_arrays(tmp_path):
    program = tmp_path / "user.py"
    program.write_text(
        "import jkf\n"
        "model = jkf.Model(F=1.0, H=1.0, Q=[[1.0]], R=jkf.per_step([1, 2]), P0='stationary')\n"
        "reveal_type(jkf.filter(model, [1.0, None]).mean)\n"
        "reveal_type(jkf.smooth(model, [1.0, 2.0]).cross_cov)\n"
        "reveal_type(jkf.init(model).cov)\n"
        "reveal_type(jkf.steady_state(jkf.fit(model, [1.0, 2.0]).model).gain)\n"
    )
    command = [sys.executable, "-m", "mypy", str(program)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT, check=False)
    assert done.returncode == 0, done.stdout
    assert done.stdout.count('.Array"') == 4, done.stdout
