import shutil

import numpy as np
import pytest

from jkf._study import checkpoint, monte_carlo
from tests.cases import ROOT, agree, close
from tests.study import stored

WHOLE = dict(np.load(ROOT / "tests/data/study_v1_whole.npz"))


def copy_of(name, folder):
    return shutil.copy(ROOT / f"tests/data/study_v1_{name}.npz", folder)


@pytest.fixture
def spans(monkeypatch):
    """The runs that are computed, as opposed to traced for their shapes."""
    seen, block_total = [], monte_carlo.block_total

    def watched(design, start, end, *rest):
        seen.extend([(int(start), int(end))] * int(end - start > 1))
        return block_total(design, start, end, *rest)

    monkeypatch.setattr(monte_carlo, "block_total", watched)
    return seen


@pytest.mark.parametrize(
    "name", ["plain", *(pytest.param(name, marks=pytest.mark.slow) for name in stored.NAMES[1:])]
)
def test_a_checkpoint_of_version_1_resumes(name, tmp_path, spans):
    path = copy_of(name, tmp_path)
    stored.study(name, 150, chunk=16, checkpoint=path)
    assert int(np.load(path)["study_version"]) == checkpoint.VERSION
    found = stored.study(name, 200, chunk=16, checkpoint=path)
    assert spans == [(0, 100)] * (name == "gated") + [(100, 150), (150, 200)]

    tolerance = 1e-5 if name == "float32" else 1e-6  # each draw has 7 digits
    moments = {moment: getattr(found, moment) for moment in stored.MOMENTS}
    for moment, value in (moments | (found.statistics or {})).items():
        expected = WHOLE[f"{name}_{moment}"]
        if (name, moment) == ("diffuse", "predicted_std"):
            assert np.isinf(expected[0]).all()
        close(value, expected, tolerance, moment)
    whole = stored.study(name, 200, chunk=16)
    agree(found, whole, (*stored.MOMENTS, "nees_bounds", "nis_bounds"), tolerance)
    assert repr(found) == repr(whole)


def test_a_checkpoint_of_another_study_or_a_later_version_is_refused(tmp_path):
    path = copy_of("plain", tmp_path)
    other = stored.arguments("plain")["model"].replace(R=[1.0, 3.0])
    with pytest.raises(ValueError, match="checkpoint of another study"):
        stored.study("plain", 200, chunk=16, checkpoint=path, model=other)
    np.savez(path, **dict(np.load(path)), study_version=checkpoint.VERSION + 1)
    with pytest.raises(ValueError, match=r"checkpoint of version 3.*Upgrade jkf"):
        stored.study("plain", 200, chunk=16, checkpoint=path)
