import os
import stat

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from jkf._model.storage import write_archive
from tests.cases import ROOT, build, close, full_spec, unit

MODELS = [
    build(full_spec(steps=3), diffuse=[True, False, False]),
    unit(F=0.5, P0="stationary"),
    jkf.stack([unit(P0=None, diffuse=True, R=jkf.per_step([1.0, 2.0]))] * 2),
    jkf.ContinuousModel(A=np.float32(-1), H=1, Q=1, R_density=2, P0="stationary"),
    unit(F=0.5, m0="stationary", state_offset=1.0),
    jkf.stack([jkf.ContinuousModel(A=np.float64(-1), H=1, Q=1, R=1, m0="stationary", P0=1)] * 2),
]


@pytest.mark.parametrize("model", MODELS, ids=range(len(MODELS)))
def test_round_trip(model, tmp_path):
    jkf.save(tmp_path / "model", model)
    chex.assert_trees_all_equal(jkf.load(tmp_path / "model"), model, strict=True)
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_a_file_of_version_1_opens():
    path = ROOT / "tests/data/model_v1.npz"
    model = jkf.load(path)
    assert (model.varying, model.diffuse, model.P0) == (("R",), (True, False), "stationary")
    close(model.F, [[1, 1], [0, 0.5]], 0)
    close(model.R.ravel(), [0.1, 0.2, 0.3], 0)
    close(model.B, [[7], [8]], 0)
    with jax.enable_x64(False), pytest.warns(jkf.FilterWarning, match="64-bit"):
        jkf.load(path)


def test_a_file_of_version_2_opens():
    model = jkf.load(ROOT / "tests/data/model_v2.npz")
    assert (model.m0, model.P0, model.F, model.state_offset) == ("stationary", "stationary", 0.5, 3)


def test_a_file_has_the_oldest_version_that_holds_it(tmp_path):
    for model, version in ((MODELS[1], 1), (MODELS[4], 2)):
        jkf.save(tmp_path / "model", model)
        with np.load(tmp_path / "model") as arrays:
            assert arrays["format_version"] == version


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440], ids=oct)
def test_a_file_keeps_its_mode_and_its_links(mode, tmp_path):
    path, link, plain = tmp_path / "model", tmp_path / "link", tmp_path / "plain"
    jkf.save(path, unit())
    plain.touch()
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(mode)
    link.symlink_to(path)
    jkf.save(link, unit(Q=2.0))
    assert (stat.S_IMODE(path.stat().st_mode), jkf.load(path).Q) == (mode, 2)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16, jnp.float8_e5m2], ids=str)
def test_narrow_floats_are_stored_as_float32(dtype, tmp_path):
    jkf.save(tmp_path / "model", jax.tree.map(lambda leaf: leaf.astype(dtype), unit(Q=1.5)))
    model = jkf.load(tmp_path / "model")
    assert (model.Q, model.Q.dtype) == (1.5, np.float32)


def test_what_could_not_be_read_back_is_not_written(tmp_path):
    path = tmp_path / "model"
    jkf.save(path, unit())
    for value in (np.ones(1, jnp.bfloat16), np.ones(1, jnp.float8_e5m2), np.array([None])):
        with pytest.raises(ValueError, match="could not be read back"):
            write_archive(path, "Study", {"sum": value})
    with pytest.raises(ValueError, match="Q must be positive"):
        jkf.save(path, jax.tree.map(jnp.negative, unit(R=0.0, P0=0.0)))
    assert jkf.load(path).Q == 1
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="plain file"):
        jkf.save(tmp_path / "pipe", unit())


def test_damage_is_refused_or_harmless(tmp_path):
    path = tmp_path / "model.npz"
    jkf.save(path, MODELS[0])
    whole, refused = path.read_bytes(), 0
    flipped = [
        whole[:i] + bytes([whole[i] ^ 0x55]) + whole[i + 1 :] for i in range(0, len(whole), 37)
    ]
    for content in [b"", b"F,H\n1,1\n", whole[:-30], *flipped]:
        path.write_bytes(content)
        try:
            chex.assert_trees_all_equal(jkf.load(path), MODELS[0])
        except ValueError as error:
            assert "is damaged" in str(error)
            refused += 1
    assert refused > len(flipped) / 2


def test_foreign_and_newer_files(tmp_path):
    path = tmp_path / "model.npz"
    for content, message in [
        ({"F": 1.0}, "lacks 'format_version'"),
        ({"format_version": 3}, "version 3.*Upgrade"),
        ({"format_version": 1, "F": np.array([{}])}, "damaged.*pickle"),
    ]:
        np.savez(path, **content)
        with pytest.raises(ValueError, match=message):
            jkf.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(file, **_):
        file.write(b"half")
        raise OSError("No space left")

    path = tmp_path / "model.npz"
    jkf.save(path, unit())
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        jkf.save(path, unit(Q=2.0))
    assert jkf.load(path).Q == 1
    assert len(list(tmp_path.iterdir())) == 1
