import copy
import pickle
import random
import sys
import warnings

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
import torchmetrics
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, Dataset

from lightning_dufp import DuFP, DuFPCallback, DuFPError, DuFPWarning, Ranking
from tests.toys import (
    POOL,
    TRAIN,
    VAL,
    Net,
    assert_matches,
    expected,
    fit,
    has_hooks,
    loader,
    make_trainer,
    rank,
    trained,
    variant,
)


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
    assert dufp.ranking.fault_probability is not None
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


class Meter:
    rows = 0


class Keeping(Net):
    """Its steps preprocess, so only a step will do; and they keep state in every way that comes to mind."""

    def __init__(self, file):
        super().__init__()
        self.counts, self.meter, self.nested, self.file = np.zeros(4), Meter(), {"seen": [[]]}, file
        self.accuracy, self.generator = torchmetrics.Accuracy("multiclass", num_classes=4), torch.Generator()
        self.later = lambda rows: self.nested["seen"][0].append(rows)

    def validation_step(self, batch, batch_idx):
        live = copy.deepcopy(self.state_dict())
        self.load_state_dict({name: value * 2 for name, value in live.items()})
        logits = self(batch[0] + 0 * torch.randn(1, generator=self.generator))
        self.counts += logits.argmax(1).bincount(minlength=4).numpy()
        self.meter.rows += len(logits)
        self.later(len(logits))
        self.file.write(f"{len(logits)}\n")
        self.accuracy.update(logits, batch[1])  # It fails on a batch with no labels, before the weights are back.
        self.load_state_dict(live)

    def predict_step(self, batch, batch_idx):
        self.validation_step(batch, batch_idx)


def test_steps_that_keep_state_and_swap_weights(tmp_path):
    def run(*callbacks):
        torch.manual_seed(0)
        with (tmp_path / "rows.txt").open("w") as file:
            model = fit(trainer := make_trainer(tmp_path, *callbacks), Keeping(file))
            trainer.predict(model, loader(*POOL))
        state = (
            model.counts.tolist(),
            model.meter.rows,
            model.nested,
            model.accuracy.compute(),
            model.generator.get_state(),
        )
        return (model.state_dict(), *state), (tmp_path / "rows.txt").read_text()

    ours, theirs = run(dufp := DuFPCallback()), run()
    torch.testing.assert_close(ours[0], theirs[0], rtol=0, atol=0)
    assert ours[1] == theirs[1]
    assert len(dufp.ranking) == 101


def test_a_step_that_fails_halfway_leaves_the_weights(tmp_path, model):
    def validation_step(self, batch, batch_idx):
        assert self.head.weight.data_ptr() == model.head.weight.data_ptr()  # There is no second copy.
        tried.append(self.head.weight.data.zero_())
        raise RuntimeError("halfway")

    tried, model = [], variant(like=model, validation_step=validation_step, predict_step=lambda self, x, i: self(x * 1))
    want = expected(model)
    dufp = rank(tmp_path, model, DataLoader(POOL[0], 16), reference=loader(TRAIN[0], TRAIN[1]), forward=None)
    assert_matches(dufp.ranking, want)
    with pytest.raises(DuFPError, match="halfway"):
        rank(tmp_path, model, DataLoader(POOL[0], 16), forward=lambda module, batch: module.validation_step(batch, 0))
    assert tried
    assert_matches(dufp.ranking, expected(model))


def test_a_loader_that_is_in_use_gets_no_second_iterator(tmp_path):
    class Counting(DataLoader):
        started = 0

        def __iter__(self):
            self.started += 1
            return super().__iter__()

    def run(*callbacks):
        torch.manual_seed(0)
        train = Counting(loader(*TRAIN).dataset, 16, shuffle=True, num_workers=1, persistent_workers=True)
        make_trainer(tmp_path, *callbacks).fit(model := Net(), train)
        return model.state_dict(), train.started, next(iter(train))

    torch.testing.assert_close(run(DuFPCallback()), run(), rtol=0, atol=0)


def test_a_stream_that_can_be_read_once_is_left_to_its_owner(tmp_path):
    def run(*callbacks):
        torch.manual_seed(0)
        batches = (batch for batch in list(loader(*TRAIN)) * 3)
        make_trainer(tmp_path, *callbacks, max_steps=5).fit(model := Net(), batches)
        return model.state_dict(), next(batches)

    with pytest.warns(DuFPWarning, match=r"only once.*reference="):
        torch.testing.assert_close(run(DuFPCallback()), run(), rtol=0, atol=0)


@pytest.mark.parametrize("source", ["train_epoch", "validation"])
def test_other_callbacks_meet_nothing_of_ours(tmp_path, source):
    hooks = [name for name in vars(pl.Callback) if name.startswith("on_") and name != "on_exception"]
    nested = []

    def meddle(self, trainer, module, *args, **kwargs):
        assert not has_hooks(module)
        assert b"lightning_dufp" not in pickle.dumps((module.body, trainer.precision_plugin))
        if trainer.predicting and trainer.predict_loop.batch_progress.current.ready == 2 and not nested:
            with torch.inference_mode(False), torch.enable_grad():
                nested.append(fit(make_trainer(tmp_path / "nested", dufp, max_epochs=1), Net(seed=5)))

    meddler, dufp = type("Meddler", (pl.Callback,), dict.fromkeys(hooks, meddle)), DuFPCallback(reference=source)
    trainer = make_trainer(tmp_path, meddler(), dufp, meddler(), max_epochs=1)
    trainer.predict(model := fit(trainer, Net()), loader(*POOL))
    assert nested
    if source == "validation":
        assert_matches(dufp.ranking, expected(model, VAL))


def test_checkpoints_differ_by_our_key_alone(tmp_path):
    def run(name, *callbacks):
        torch.manual_seed(0)
        fit(trainer := make_trainer(tmp_path, *callbacks), Net())
        trainer.save_checkpoint(tmp_path / name)
        return torch.load(tmp_path / name, weights_only=True)

    ours, theirs = run("ours", DuFPCallback()), run("theirs")
    assert ours.pop("lightning_dufp") == {"format": 1, "folders": {"dufp": str(tmp_path / "dufp")}}
    assert repr(ours) == repr(theirs)


def test_fit_goes_on_where_warnings_are_errors(tmp_path, caplog):
    trainer = make_trainer(tmp_path, DuFPCallback(labels="nowhere"))
    with warnings.catch_warnings():
        warnings.simplefilter("error", DuFPWarning)
        fit(trainer, Net())
    assert trainer.state.finished
    assert "labels=" in caplog.text
    caplog.clear()


def test_a_compiled_backbone_stays_compiled(tmp_path):
    rows, model = [], Net()
    torch._dynamo.reset()

    def backend(graph, inputs):
        return lambda *args: rows.append(len(out := graph(*args)) and len(out[0])) or out

    body, model.body = model.body, torch.compile(model.body, backend=backend, dynamic=False)
    trainer = make_trainer(tmp_path, dufp := DuFPCallback())
    fit(trainer, model)
    rows.clear()
    trainer.predict(model, loader(POOL[0]))
    assert sum(rows) == 101
    model.body = body
    assert_matches(dufp.ranking, expected(model))


GENERATOR = np.random.default_rng()


class GloballyNoisy(Dataset):
    shared = random.Random()

    def __len__(self):
        return 203

    def __getitem__(self, row, own=torch.Generator()):  # noqa: B008
        noise = GENERATOR.normal() + self.shared.random() + torch.rand((), generator=own).item()
        return TRAIN[0][row] + 0.1 * noise, TRAIN[1][row]


@pytest.mark.filterwarnings("ignore::lightning_dufp.errors.DuFPWarning")
def test_generators_in_a_global_a_class_and_a_default_argument(tmp_path):
    def run(*callbacks):
        GENERATOR.bit_generator.state = np.random.default_rng(0).bit_generator.state
        GloballyNoisy.shared.seed(0)
        GloballyNoisy.__getitem__.__defaults__[0].manual_seed(0)
        torch.manual_seed(0)
        (trainer := make_trainer(tmp_path, *callbacks)).fit(model := Net(), DataLoader(GloballyNoisy(), 16))
        trainer.predict(model, DataLoader(GloballyNoisy(), 16))
        return model.head.weight.tolist(), GloballyNoisy()[0][0].tolist()

    assert run() == run(DuFPCallback())
