import chex
import jax
import numpy as np
import pytest

import jkf
from tests.cases import ROOT, build, close, full_spec, unit

MODELS = [
    build(full_spec(steps=3), diffuse=[True, False, False]),
    unit(F=0.5, P0="stationary"),
    jkf.stack([unit(P0=None, diffuse=True, R=jkf.per_step([1.0, 2.0]))] * 2),
    jkf.ContinuousModel(A=np.float32(-1), H=1, Q=1, R_density=2, P0="stationary"),
]


@pytest.mark.parametrize("model", MODELS, ids=range(4))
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
        ({"format_version": 2}, "version 2.*Upgrade"),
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
