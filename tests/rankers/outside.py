"""Rankers as users would write them. As a script, it runs them on two processes."""

import sys

import numpy as np
import torch

from lightning_dufp import DuFPCallback
from lightning_dufp.rankers import BankRanker, Ranker
from tests import reference
from tests.toys import POOL, TRAIN, Net, fit, loader, make_trainer


class Faint(Ranker):
    def __init__(self, scale: float = 1.0):
        self.scale = scale

    def measure(self, layers, logits, prediction):
        return {"score": -self.scale * layers[0].norm(dim=1)}


class Margin(Faint):
    pass


class FarFromMean(Ranker):
    def fit(self, features, labels):
        self.means = torch.stack([features[labels == c].mean(0) for c in range(int(labels.max()) + 1)])
        return self

    def measure(self, layers, logits, prediction):
        return {"distance": (layers[0] - self.means[prediction]).norm(dim=1)}

    def score(self, evidence):
        return evidence["distance"] / evidence["distance"].max()


class Centred(BankRanker):
    """Changes the features before they enter the bank."""

    def fit(self, features, labels):
        self.mean = features.mean(0)
        return super().fit(features - self.mean, labels)

    def measure(self, layers, logits, prediction):
        distances, rows = self.nearest(layers[0] - self.mean, 3, prediction)
        return {"score": distances.mean(1), "nearest_predicted": self.bank.positions[rows[:, 0]]}


@torch.no_grad()
def assert_right(rankings, model):
    bank, pool = (model.eval().body(inputs).numpy() for inputs in (TRAIN[0], POOL[0]))
    labels, predicted = TRAIN[1].numpy(), model(POOL[0]).argmax(1).numpy()
    np.testing.assert_allclose(rankings["Faint"].score, -np.linalg.norm(pool, axis=1), atol=1e-4)
    far = np.array([np.linalg.norm(z - bank[labels == c].mean(0)) for z, c in zip(pool, predicted, strict=True)])
    np.testing.assert_allclose(rankings["FarFromMean"].score, far / far.max(), atol=1e-4)
    queries, rows = (reference.normalise(x - bank.mean(0)) for x in (pool, bank))
    distances = np.where(predicted[:, None] == labels, np.linalg.norm(queries[:, None] - rows, axis=2), np.inf)
    np.testing.assert_allclose(rankings["Centred"].score, np.sort(distances)[:, :3].mean(1), atol=1e-4)
    np.testing.assert_array_equal(rankings["Centred"].nearest_predicted, distances.argmin(1))


def run(folder, **options):
    trainer = make_trainer(folder, dufp := DuFPCallback(Faint(), compare=[FarFromMean(), Centred()]), **options)
    trainer.predict(model := fit(trainer, Net()), loader(POOL[0]), return_predictions=False)
    if trainer.is_global_zero:
        assert_right(dufp.comparisons[0], model)
        print("right")
    return dufp, model


if __name__ == "__main__":
    run(".", strategy=sys.argv[1], devices=2)
