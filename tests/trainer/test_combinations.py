"""Random set-ups. In each, the run is unchanged by the callback, and the ranking is right or refused."""

import random
import warnings
from collections import Counter

import numpy as np
import torch
import torch.nn.functional as F
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset, WeightedRandomSampler, default_collate

from lightning_dufp import DuFPCallback, DuFPError
from tests import reference
from tests.toys import POOL, TRAIN, VAL, Net, make_trainer

MOST_REFUSED = 0.2  # One model in eight scrambles its rows, and cannot be ranked.
BOTH = TensorDataset(*map(torch.cat, zip(TRAIN, VAL, strict=True)))


def sorted_rows(self, x, restore):
    order = x[:, 0].argsort()
    return self.head(self.body(x[order]))[order.argsort() if restore else slice(None)]


MODELS = {
    "plain": lambda self, x: self.head(self.body(x)),
    "log-softmax": lambda self, x: self.head(self.body(x)).log_softmax(1),
    "temperature": lambda self, x: self.head(self.body(x)) / 3,
    "relu": lambda self, x: self.head(self.body(x)).relu(),
    "cosine": lambda self, x: 5 * F.linear(F.normalize(self.body(x)), F.normalize(self.head.weight)),
    "two heads": lambda self, x: self.head(z := self.body(x)) + self.other(z),
    "sorts": lambda self, x: sorted_rows(self, x, True),
    "scrambles": lambda self, x: sorted_rows(self, x, False),
}
STEPS = {
    "logits": lambda self, x: self(x),
    "classes": lambda self, x: self(x).argmax(1),
    "dict": lambda self, x: {"p": self(x).softmax(1), "x": x},
    "augmented": lambda self, x: (self(x) + self(x * 0.8)) / 2,
}
COLLATES = {
    "default": default_collate,
    "sorts": lambda items: default_collate(sorted(items, key=lambda item: float(item[0][1]))),
    "skips": lambda items: default_collate([item for item in items if item[0][2] < 2.5]),
}


class OwnIter(DataLoader):
    def __iter__(self):
        return super().__iter__()


TRAINING = {
    "shuffled": lambda **options: DataLoader(TensorDataset(*TRAIN), 50, shuffle=True, drop_last=True, **options),
    "subclass": lambda **options: OwnIter(TensorDataset(*TRAIN), 50, shuffle=True, drop_last=True, **options),
    "subset": lambda **options: DataLoader(BOTH, 70, sampler=SubsetRandomSampler(range(203)), **options),
    "weighted": lambda **options: DataLoader(
        BOTH, 50, sampler=WeightedRandomSampler(torch.arange(334) < 203, 99), **options
    ),
    "batches": lambda **options: DataLoader(BOTH, batch_sampler=[list(range(i, 203, 3)) for i in range(3)], **options),
}
SWAPS = {
    "none": (),
    "validation": ("on_validation_start", "on_validation_end"),
    "start": ("on_predict_start", "on_predict_end"),
    "batch": ("on_predict_batch_start", "on_predict_batch_end"),
    "step": (),
}


def make_model(kind, step, when):
    class Model(Net):
        forward = MODELS[kind]

        def swap(self, *_):
            self.body[0].weight.data.neg_()

        def predict_step(self, batch, batch_idx):
            when == "step" and self.swap()
            result = STEPS[step](self, batch[0])
            when == "step" and self.swap()
            return result

    for hook in SWAPS[when]:
        setattr(Model, hook, Model.swap)
    (model := Model(seed=1)).other = nn.Linear(12, 4)
    return model


def run(folder, setup, *callbacks):
    kind, step, when, training, collate, pool_collate, shuffles = setup
    random.seed(0), np.random.seed(0), torch.manual_seed(0)
    model, trainer = make_model(kind, step, when), make_trainer(folder, *callbacks, max_epochs=1)
    trainer.fit(model, TRAINING[training](collate_fn=COLLATES[collate]), DataLoader(TensorDataset(*VAL), 70))
    after_fit = torch.nn.utils.parameters_to_vector(model.parameters()), dict(trainer.callback_metrics), torch.rand(())
    pool = DataLoader(TensorDataset(POOL[0]), 30, shuffle=shuffles, collate_fn=COLLATES[pool_collate])
    try:
        predictions = trainer.predict(model, pool)
    except DuFPError:
        return model, after_fit, None
    return model, after_fit, (predictions, model.state_dict(), random.random(), np.random.rand(), torch.rand(()))


@torch.no_grad()
def in_float64(model, setup):
    _, step, when, _, collate, pool_collate, _ = setup
    model = model.double().eval()
    when in ("start", "batch", "step") and model.swap()
    bank, pool = ((x[:, 2] < 2.5) | (name != "skips") for x, name in ((TRAIN[0], collate), (POOL[0], pool_collate)))
    x = POOL[0][pool].double()
    classes = STEPS["augmented" if step == "augmented" else "logits"](model, x).argmax(1)

    def features(x):
        """Where only the step has the right weights, the bank is run through it too, and its passes are averaged."""
        return (model.body(x) + model.body(x * 0.8)) / 2 if (step, when) == ("augmented", "step") else model.body(x)

    return pool, reference.dufp(features(TRAIN[0][bank].double()), TRAIN[1][bank], features(x), classes).score


def test_every_run_is_unchanged_and_every_ranking_right(tmp_path_factory):
    outcomes = Counter()
    choices = (MODELS, STEPS, SWAPS, TRAINING, COLLATES, COLLATES, [False, True])

    @settings(max_examples=48, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
    @given(st.randoms(use_true_random=True))
    def check(chance):
        setup, folder = [chance.choice(list(options)) for options in choices], tmp_path_factory.mktemp("run")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _, plain_fit, plain_predict = run(folder, setup)
            model, our_fit, our_predict = run(folder, setup, dufp := DuFPCallback(report=False))
        torch.testing.assert_close(our_fit, plain_fit, rtol=0, atol=0, msg=str(setup))
        outcomes["ranked" if our_predict else "refused"] += 1
        assert (our_predict is None) == (setup[0] == "scrambles"), setup
        if our_predict is not None:
            torch.testing.assert_close(our_predict, plain_predict, rtol=0, atol=0, msg=str(setup))
            ranked, scores = in_float64(model, setup)
            assert dufp.ranking.score[~ranked].isnan().all(), setup
            np.testing.assert_allclose(dufp.ranking.score[ranked], scores, atol=1e-3, rtol=0, err_msg=str(setup))

    check()
    print(f"{outcomes['refused']} of {outcomes.total()} set-ups were refused.")
    assert outcomes["refused"] <= MOST_REFUSED * outcomes.total()
