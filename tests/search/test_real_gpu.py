"""These run only where there is a CUDA device."""

import pytest
import torch

from lightning_dufp import DuFP, DuFPCallback
from lightning_dufp.search import explain_backend
from lightning_dufp.search.backends import full
from tests import reference
from tests.toys import POOL, Net, assert_matches, blobs, expected, fit, loader, make_trainer

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
BANK, LABELS = blobs(9000, 0, width=96)
QUERIES, PREDICTED = blobs(300, 1, width=96)


@pytest.mark.parametrize("backend", ["torch", "faiss"])
@pytest.mark.parametrize("alpha", [0.3, 93.0], ids=["small k", "k above 2048"])
@pytest.mark.parametrize("memory_share", [0.5, 0.0], ids=["on the device", "tiled from the host"])
def test_exact_on_a_side_stream_under_tf32_and_autocast(backend, alpha, memory_share, monkeypatch):
    monkeypatch.setattr(full, "_DEVICE_MEMORY_SHARE", memory_share)
    monkeypatch.setattr(torch.backends.cuda.matmul, "allow_tf32", True)
    device = torch.device("cuda", torch.cuda.device_count() - 1)
    ranker = DuFP(alpha, backend=backend).fit(BANK.to(device), LABELS)
    with torch.cuda.stream(torch.cuda.Stream(device)), torch.autocast("cuda"):
        ranking = ranker.rank(QUERIES.to(device), PREDICTED.to(device))
    assert_matches(ranking, reference.dufp(BANK, LABELS, QUERIES, PREDICTED, alpha))
    assert ranker._searched_with == explain_backend(backend, device)[0]


def test_callback(tmp_path):
    dufp = DuFPCallback()
    trainer = make_trainer(tmp_path, dufp, accelerator="cuda")
    model = fit(trainer, Net())
    assert model.device.type == "cpu"
    trainer.predict(model, loader(*POOL))
    assert_matches(dufp.ranking, expected(model))
    assert "cuda" in dufp.ranker._searched_with
