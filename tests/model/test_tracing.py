"""Functions are told apart by what they compute."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec as P

import jkf
from jkf._model.tracing import traced

X = np.array([1.0, 2.0, 3.0])
call = jax.jit(lambda function, x: function(x))


def with_jvp(a):
    g = jax.custom_jvp(lambda x: x)
    g.defjvp(lambda x, dx: (g(x[0]), a * dx[0]))
    return g


def with_second_jvp(a):
    g = jax.custom_jvp(lambda x: x)
    g.defjvp(lambda x, dx: (g(x[0]), with_jvp(a)(x[0]) * dx[0]))
    return g


def with_vjp(a):
    g = jax.custom_vjp(lambda x: x)
    g.defvjp(lambda x: (g(x), None), lambda _, dy: (a * dy,))
    return g


def with_callback(a):
    host = np.sin if a == 1 else np.cos
    return lambda x: jax.pure_callback(host, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


def with_debug_callback(a):
    return lambda x: jax.debug.callback(id if a == 1 else repr, x)


def with_long_constant(a):
    table = np.ones(5000)
    table[2500] = a
    return jax.jit(lambda x: x * jnp.sum(table))


FAMILIES = {
    "literal": lambda a: lambda x: a * x,
    "signed zero": lambda a: lambda x: x / (0.0 if a == 1 else -0.0),
    "operand order": lambda a: lambda x: x - jnp.sin(x) if a == 1 else jnp.sin(x) - x,
    "structure": lambda a: lambda x: {str(a): x},
    "loop": lambda a: lambda x: jax.lax.fori_loop(0, 2, lambda _, x: a * x, x),
    "branch": lambda a: lambda x: jax.lax.cond(x[0] > 0, lambda: x, lambda: a * x),
    "checkpoint": lambda a: jax.checkpoint(lambda x: a * jax.nn.relu(x)),
    "solve": lambda a: lambda x: jnp.linalg.solve(a * jnp.diag(x), x),
    "scatter": lambda a: lambda x: x.at[0].add(a).at[1].set(2.0),
    "random": lambda a: lambda x: a * jax.random.normal(jax.random.key(0), x.shape),
    "model": lambda a: lambda x: jkf.models.local_level(a * x[0]),
    "inner constant": with_long_constant,
    "jvp": with_jvp,
    "second jvp": with_second_jvp,
    "vjp": with_vjp,
    "callback": with_callback,
    "debug callback": with_debug_callback,
}


@pytest.mark.parametrize("family", FAMILIES)
def test_programs_are_equal_only_if_they_compute_the_same(family):
    one, same, other = (traced(FAMILIES[family](a), X) for a in (1.0, 1.0, 1.0 + 1e-15))
    assert one.program == same.program and hash(one.program) == hash(same.program)
    assert one.digest() == same.digest()
    assert one.program != other.program and one.digest() != other.digest()


def test_a_closed_over_array_is_a_leaf_and_a_copy():
    scale = X.copy()

    def function(x):
        return scale * x

    before = traced(function, X)
    scale[0] = 5.0
    after = traced(function, X)
    assert before.program == after.program and before.digest() != after.digest()
    assert call(before, X).tolist() == [1, 4, 9] and call(after, X).tolist() == [5, 4, 9]


def test_a_closed_over_value_is_differentiated_and_mapped():
    def total(a):
        return call(traced(lambda x: a**2 * x, X), X).sum()

    assert jax.vmap(jax.grad(total))(X).tolist() == [12, 24, 36]


@pytest.mark.parametrize("rule", [with_jvp, with_vjp])
def test_derivative_rules_are_kept(rule):
    for a in (2.0, 3.0):
        assert jax.grad(lambda x, a=a: call(traced(rule(a), X), x).sum())(X).tolist() == [a] * 3


def test_another_float_type():
    narrow = X.astype(np.float32)
    assert call(traced(lambda x: x / 3, narrow), X).tolist() == (X / 3).tolist()
    assert call(traced(lambda x: x / 3, X), narrow).dtype == np.float32


def test_inside_shard_map():
    mesh = jax.sharding.Mesh(jax.devices(), "runs")

    def total(a):
        function = traced(lambda x: jnp.where(x > 0, a * x * X[:1], 0.0) + 1, X[:1])
        spread = jax.shard_map(call, mesh=mesh, in_specs=(P(), P("runs")), out_specs=P("runs"))
        return spread(function, X).sum()

    assert jax.jit(jax.value_and_grad(total))(2.0) == (15, 6)
