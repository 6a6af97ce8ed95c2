"""The metrics, rankings and ``Review`` take tensors from a GPU."""

import pytest
import torch
from torchmetrics import MetricCollection

from lightning_dufp import APFD, TRC, DuFP, Review
from lightning_dufp.metrics import apfd, trc
from tests import reference
from tests.toys import POOL, TRAIN, blobs

SCORES = torch.rand(101, generator=torch.Generator().manual_seed(0))
FAULTS = POOL[1] == 0
IN_ORDER = FAULTS[SCORES.argsort(descending=True)]


def test_the_metric_functions(device, deterministic):
    scores, faults = SCORES.to(device), FAULTS.to(device)
    assert apfd(scores, faults).item() == pytest.approx(reference.apfd(IN_ORDER))
    assert trc(scores, FAULTS, 20).item() == pytest.approx(reference.trc(IN_ORDER, 20))


@pytest.mark.parametrize("moved", [True, False], ids=["as a submodule", "left on the host"])
def test_the_metric_classes(device, deterministic, moved):
    metrics = MetricCollection([APFD(), TRC(20)]).to(device if moved else "cpu")
    for scores, faults in zip(SCORES.to(device).split(60), FAULTS.to(device).split(60), strict=True):
        metrics(scores, faults)
    wanted = {"APFD": reference.apfd(IN_ORDER), "TRC": reference.trc(IN_ORDER, 20)}
    assert {name: value.item() for name, value in metrics.compute().items()} == pytest.approx(wanted)
    metrics.cpu().to(device)  # Lightning moves a model, with its metrics' states, before and after each stage.


def test_review_picks_and_estimates_as_on_the_host(device):
    features, truth = blobs(300, 3)
    ranking = DuFP().fit(*TRAIN).rank(features, torch.where(torch.arange(300) % 5 == 0, (truth + 1) % 4, truth))

    def rounds(where):
        review, labels = Review(ranking, features.to(where)), truth.to(where)
        for ask in (lambda: review.next(30), lambda: review.sample(60, seed=0)):
            positions = ask().to(where)
            review.add(positions, labels[positions])
        return review.next(20).tolist(), review.estimate().faults

    assert rounds(device) == rounds("cpu")
