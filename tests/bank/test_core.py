import numpy as np
import pytest
import torch

from lightning_dufp import DuFPWarning
from lightning_dufp.bank import core
from lightning_dufp.bank.core import Storage, build_bank
from tests import reference
from tests.devices.conftest import device  # noqa: F401
from tests.toys import TRAIN


def check(features, half):
    labels, given = TRAIN[1].clone(), features.clone()
    labels[5] = -1
    with pytest.warns(DuFPWarning, match="^1 reference inputs have NaN"):
        bank = build_bank([features, features[:, :3]], labels, Storage(half))
    kept = [row for row in np.argsort(labels.numpy(), kind="stable") if row not in (5, 7)]
    assert bank.positions.tolist() == kept
    for layer, lengths, width in zip(bank.layers, bank.norms, (8, 3), strict=True):
        raw = given.cpu().double().numpy()[kept, :width]
        np.testing.assert_allclose(layer.float(), reference.normalise(raw), atol=1e-3 if half else 1e-6)
        np.testing.assert_allclose(lengths, np.linalg.norm(raw, axis=1), rtol=1e-6)
    torch.testing.assert_close(features.cpu(), given.cpu(), rtol=0, atol=0, equal_nan=True)


@pytest.fixture
def features(monkeypatch):
    monkeypatch.setattr(core, "_SLICE_VALUES", 160)
    features = TRAIN[0].clone()
    features[3], features[7, 1], features[90] = 0, torch.nan, 1e4
    return features


@pytest.mark.parametrize("half", [False, True])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_rows_are_sorted_and_made_unit_and_the_callers_stay_as_they_are(features, dtype, half):
    check(features.to(dtype), half)


def test_from_a_gpu_and_beyond_the_squares_of_float32(features, device):  # noqa: F811
    features[100] *= 1e25
    check(features.to(device), half=False)
