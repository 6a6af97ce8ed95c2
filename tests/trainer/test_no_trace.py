import copy
import pickle
import random
import sys

import numpy as np
import pytest
import torch
import torchmetrics
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, Dataset

from lightning_dufp import DuFP, DuFPCallback, DuFPError, DuFPWarning, Ranking
from tests.toys import POOL, TRAIN, VAL, Net, assert_matches, expected, fit, has_hooks, loader, make_trainer, trained


class Noisy(Dataset):
    def __init__(self):
        self.rng = np.random.default_rng(0)

    def __len__(self):
        return 203

    def __getitem__(self, row):
        noise = random.random() + np.random.rand() + self.rng.random() + torch.rand(())
        return TRAIN[0][row] + 0.1 * noise, TRAIN[1][row]


class Stateful(Net):
    def __init__(self):
        super().__init__()
        self.accuracy, self.outputs, self.steps = torchmetrics.Accuracy("multiclass", num_classes=4), [], 0
        self.register_buffer("seen", torch.zeros(()))

    def validation_step(self, batch, batch_idx):
        self.steps += 1
        self.seen += 1
        self.outputs.append(logits := self(batch[0]))
        self.accuracy.update(logits, batch[1])
        self.log("steps", float(self.steps))


def two_fits(folder, *callbacks):
    random.seed(0), np.random.seed(0), torch.manual_seed(0)
    model, predictions = Stateful(), []
    model.body[3].eval()
    train = DataLoader(Noisy(), 16, shuffle=True, generator=torch.Generator().manual_seed(1))
    for _ in range(2):
        trainer = make_trainer(folder, *callbacks, logger=True)
        trainer.fit(model, train, loader(*VAL))
        logged = dict(trainer.callback_metrics)
        predictions += trainer.predict(model, DataLoader(Noisy(), 16, shuffle=True))
    state = model.steps, len(model.outputs), model.accuracy.compute(), [part.training for part in model.modules()]
    return model.state_dict(), predictions, logged, state, (random.random(), np.random.rand(), torch.rand(()))


@pytest.mark.parametrize("source", ["train", "train_epoch", "validation"])
def test_everything_is_bit_identical(tmp_path, source):
    torch.testing.assert_close(two_fits(tmp_path, DuFPCallback(reference=source)), two_fits(tmp_path), rtol=0, atol=0)


def test_model_and_callback_pickle_and_copy(tmp_path):
    trainer = make_trainer(tmp_path, dufp := DuFPCallback())
    trainer.predict(model := fit(trainer, Net()), loader(*POOL))
    assert not has_hooks(model)
    assert b"lightning_dufp" not in pickle.dumps(model)
    make_trainer(tmp_path, twin := pickle.loads(pickle.dumps(dufp))).predict(copy.deepcopy(model), loader(*VAL))
    assert_matches(twin.ranking, expected(model, pool=VAL[0]))


@pytest.mark.parametrize("step", ["training_step", "validation_step", "predict_step"])
def test_no_hook_outlives_an_exception(tmp_path, step):
    def crash(self, batch, batch_idx):
        if has_hooks(self):
            raise OSError("crash")

    model = type("Crashing", (Net,), {step: crash})()
    trainer = make_trainer(tmp_path, dufp := DuFPCallback(reference="train_epoch"))
    with pytest.raises(OSError, match="crash"):
        trainer.predict(fit(trainer, model), loader(*POOL))
    assert not has_hooks(model)
    assert dufp.ranking is None


@pytest.mark.parametrize("part", ["whole", "body", "in place"])
def test_compiled_model(tmp_path, part):
    model, graphs = Net(), []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    torch._dynamo.reset()
    if part == "whole":
        compiled = torch.compile(model, backend=backend)
    elif part == "body":
        compiled, model.body = model, torch.compile(model.body, backend=backend)
    else:
        (compiled := model).compile(backend=backend)
    trainer = make_trainer(tmp_path, dufp := DuFPCallback(layer="body.5"))
    fit(trainer, compiled)
    count = len(graphs)
    trainer.predict(compiled, loader(*POOL))
    assert len(graphs) == count > 0
    plain = Net()
    plain.load_state_dict({name.replace("_orig_mod.", ""): x for name, x in model.state_dict().items()})
    assert_matches(dufp.ranking, expected(plain))
    make_trainer(tmp_path, again := DuFPCallback(bank=dufp.bank_path, layer="body.5")).predict(plain, loader(*POOL))
    assert_matches(again.ranking, expected(plain))
    with pytest.warns(DuFPWarning, match=r"compiled model.*one pass"):
        fit(make_trainer(tmp_path, DuFPCallback(reference="train_epoch")), compiled)


@pytest.mark.parametrize(("precision", "atol"), [("64-true", 1e-4), ("bf16-mixed", 0.05), ("bf16-true", 0.05)])
def test_precisions(tmp_path, precision, atol):
    trainer = make_trainer(tmp_path, dufp := DuFPCallback(), precision=precision)
    returned = torch.cat(trainer.predict(model := fit(trainer, Net()), loader(*POOL)))
    assert torch.equal(dufp.ranking.prediction, returned.argmax(1))
    want = expected(model if precision == "64-true" else model.float())
    same = dufp.ranking.prediction.numpy() == want.prediction
    assert same.mean() > 0.95
    np.testing.assert_allclose(dufp.ranking.score[same], want.score[same], atol=atol)


def test_gradient_checkpointing_is_no_second_call(tmp_path):
    class Frugal(Net):
        def forward(self, x):
            return (
                checkpoint(super().forward, x.requires_grad_(self.training), use_reentrant=True)
                if self.training
                else super().forward(x)
            )

    trainer = make_trainer(tmp_path, dufp := DuFPCallback(reference="train_epoch"))
    fit(trainer, Frugal())
    assert len(DuFP.load(dufp.bank_path)._bank) == 203


def test_two_callbacks(tmp_path):
    first, second = DuFPCallback(), DuFPCallback(DuFP(lam=0.9), reference="validation")
    trainer = make_trainer(tmp_path, first, second, enable_checkpointing=True)
    trainer.predict(model := fit(trainer, Net()), loader(*POOL))
    assert_matches(Ranking.load(tmp_path / "dufp/ranking.csv"), expected(model))
    assert_matches(Ranking.load(tmp_path / "dufp_2/ranking.csv"), expected(model, VAL, lam=0.9))
    trainer = make_trainer(tmp_path, *(DuFPCallback(dirpath=tmp_path / "x") for _ in range(2)))
    with pytest.warns(DuFPWarning, match="share a `dirpath`"):
        fit(trainer, model)
    with pytest.raises(DuFPError, match="share a `dirpath`"):
        trainer.predict(model, loader(*POOL))


def test_an_unwritable_folder_costs_nothing(tmp_path):
    (tmp_path / "file").touch()
    trainer = make_trainer(tmp_path, dufp := DuFPCallback(dirpath=tmp_path / "file/dufp"))
    with pytest.warns(DuFPWarning, match="could not write its bank"):
        model = fit(trainer, Net())
    with pytest.warns(DuFPWarning, match="could not write the r"):
        trainer.predict(model, loader(*POOL))
    assert_matches(dufp.ranking, expected(model))


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
def test_a_full_disk_keeps_the_earlier_files(tmp_path):
    import resource

    trainer = make_trainer(tmp_path, dufp := DuFPCallback())
    trainer.predict(model := fit(trainer, trained(tmp_path)), loader(*POOL))
    before = {path: path.read_bytes() for path in (tmp_path / "dufp").iterdir()}
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.warns(DuFPWarning, match="could not write") as caught:  # noqa: PT031
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, usual[1]))
        try:
            trainer = make_trainer(tmp_path, dufp)
            trainer.predict(fit(trainer, model), loader(*VAL))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert sum("could not write" in str(warning.message) for warning in caught) == 2
    assert {path: path.read_bytes() for path in (tmp_path / "dufp").iterdir()} == before
    assert_matches(dufp.ranking, expected(model, pool=VAL[0]))
