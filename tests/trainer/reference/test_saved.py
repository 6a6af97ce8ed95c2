"""The bank always matches the weights."""

import shutil
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint, StochasticWeightAveraging

from lightning_dufp import DuFP, DuFPCallback, DuFPError, Ranking, bank_info
from tests.toys import POOL, TRAIN, UNREAD, VAL, Data, Net, assert_matches, expected, fit, loader, make_trainer, trained


def run_with_an_early_best(folder, source="train", **options):
    dufp, best = DuFPCallback(reference=source), ModelCheckpoint(monitor="val_loss", mode="max", **options)
    trainer = make_trainer(folder, dufp, best, enable_checkpointing=True, logger=True, max_epochs=3)
    model = fit(trainer, Net())
    assert not torch.equal(model.head.weight, Net.load_from_checkpoint(best.best_model_path).head.weight)
    return trainer, dufp, model, best.best_model_path


@pytest.mark.parametrize(("source", "bank"), [("train", TRAIN), ("train_epoch", TRAIN), ("validation", VAL)])
@pytest.mark.parametrize("weights_only", [False, True])
def test_best_checkpoint_rebuilds(tmp_path, source, bank, weights_only):
    trainer, dufp, _, path = run_with_an_early_best(tmp_path, source, save_weights_only=weights_only)
    trainer.predict(dataloaders=loader(POOL[0]), ckpt_path="best")
    assert_matches(dufp.ranking, expected(Net.load_from_checkpoint(path), bank))


def test_both_banks_stay_for_later_processes(tmp_path):
    trainer, dufp, model, path = run_with_an_early_best(tmp_path)
    trainer.save_checkpoint(last := f"{path}.last")
    trainer.predict(Net.load_from_checkpoint(path), loader(POOL[0]))
    for checkpoint, weights in ((path, Net.load_from_checkpoint(path)), (last, model)):
        make_trainer(tmp_path / "later", dufp := DuFPCallback()).predict(Net(), loader(POOL[0]), ckpt_path=checkpoint)
        assert_matches(dufp.ranking, expected(weights))


def test_other_weights_and_no_data_are_refused_before_the_pool_is_read(tmp_path):
    _, dufp, model, path = run_with_an_early_best(tmp_path)
    other = torch.load(path)
    torch.save(other | {"state_dict": Net().state_dict()}, path)
    for options, ckpt_path in (({"bank": dufp.bank_path}, None), ({}, path)):
        with pytest.raises(DuFPError, match=r"built with other weights.*reference="):
            make_trainer(tmp_path, DuFPCallback(**options)).predict(Net(), UNREAD, ckpt_path=ckpt_path)
    with pytest.raises(DuFPError, match=r"not the output of 'body\.2'"):
        make_trainer(tmp_path, DuFPCallback(bank=dufp.bank_path, layer="body.2")).predict(model, UNREAD)
    with pytest.raises(DuFPError, match="none has been built"):
        make_trainer(tmp_path / "elsewhere", DuFPCallback()).predict(model, UNREAD)
    with pytest.raises(DuFPError, match="bare features"):
        make_trainer(tmp_path, DuFPCallback(DuFP().fit(*TRAIN))).predict(model, UNREAD)


def test_a_named_bank_is_never_overwritten(tmp_path):
    fit(make_trainer(tmp_path, first := DuFPCallback()), Net())
    before, model = first.bank_path.read_bytes(), trained(tmp_path)
    dufp = DuFPCallback(bank=first.bank_path, reference=loader(*TRAIN))
    make_trainer(tmp_path, dufp).predict(model, loader(POOL[0]))
    assert_matches(dufp.ranking, expected(model))
    assert first.bank_path.read_bytes() == before


def test_a_damaged_named_bank_is_an_error(tmp_path):
    (path := tmp_path / "bank.safetensors").write_bytes(b"half a file")
    with pytest.raises(DuFPError, match="truncated"):
        make_trainer(tmp_path, DuFPCallback(bank=path)).predict(Net(), UNREAD)


def test_a_loaded_ranker_brings_its_bank(tmp_path):
    model = fit(make_trainer(tmp_path, first := DuFPCallback()), Net())
    make_trainer(tmp_path, dufp := DuFPCallback(DuFP.load(first.bank_path, lam=0.7))).predict(model, loader(POOL[0]))
    assert_matches(dufp.ranking, expected(model, lam=0.7))


def test_more_training_without_the_callback(tmp_path):
    trainer = make_trainer(tmp_path, dufp := DuFPCallback())
    model = fit(make_trainer(tmp_path), fit(trainer, Net()))
    trainer.predict(model, loader(POOL[0]))
    assert_matches(dufp.ranking, expected(model))


@pytest.mark.parametrize(("source", "bank"), [("train", TRAIN), ("train_epoch", TRAIN), ("validation", VAL)])
@pytest.mark.parametrize("kind", ["SWA", "EMA"])
def test_averaged_weights(tmp_path, source, bank, kind):
    if kind == "EMA" and not hasattr(pl.callbacks, "WeightAveraging"):
        pytest.skip("this Lightning has no WeightAveraging")
    averaging = StochasticWeightAveraging(0.02, 1) if kind == "SWA" else pl.callbacks.WeightAveraging()
    trainer, model = make_trainer(tmp_path, dufp := DuFPCallback(reference=source), averaging, max_epochs=3), Net()
    model.body[1] = torch.nn.Identity()  # With batch norm, SWA adds an epoch that has the averaged weights.
    trainer.predict(fit(trainer, model), loader(POOL[0]))
    assert_matches(dufp.ranking, expected(model, bank))


@pytest.mark.parametrize("source", ["train", "validation"])
@pytest.mark.parametrize("epochs", [1, 2], ids=["nothing left", "one more epoch"])
def test_resuming(tmp_path, source, epochs):
    trainer = make_trainer(tmp_path, DuFPCallback(reference=source), max_epochs=1)
    fit(trainer, Net())
    trainer.save_checkpoint(tmp_path / "half.ckpt")
    trainer = make_trainer(tmp_path, dufp := DuFPCallback(reference=source), max_epochs=epochs)
    model = fit(trainer, Net(), ckpt_path=tmp_path / "half.ckpt")
    trainer.predict(model, loader(POOL[0]))
    assert_matches(dufp.ranking, expected(model, TRAIN if source == "train" else VAL))


def test_a_new_process_after_the_folder_moved(tmp_path, python):
    keep = [
        ModelCheckpoint(filename="full"),
        ModelCheckpoint(filename="bare", save_weights_only=True, every_n_epochs=2),
    ]
    model = fit(make_trainer(tmp_path / "run", DuFPCallback(), *keep, enable_checkpointing=True, logger=True), Net())
    shutil.move(tmp_path / "run/lightning_logs/version_0", tmp_path / "moved")
    program = """
import sys, torch
pointer = torch.load("moved/checkpoints/full.ckpt", weights_only=True)["lightning_dufp"]
assert len(repr(pointer)) < 400 and "lightning_dufp" not in sys.modules
from lightning_dufp import DuFPCallback
from tests.toys import Data, POOL, Net, loader, make_trainer
for name in ("full", "bare"):
    make_trainer(name, DuFPCallback()).predict(Net(), loader(POOL[0]), ckpt_path=f"moved/checkpoints/{name}.ckpt")
model = Net.load_from_checkpoint("moved/checkpoints/bare.ckpt")
make_trainer("named", DuFPCallback(bank="moved/dufp/bank.safetensors")).predict(model, loader(POOL[0]))
"""
    python("-c", program)
    for name in ("full", "bare", "named"):
        ranking = Ranking.load(tmp_path / name / "dufp/ranking.csv")
        assert_matches(ranking, expected(model))
        assert ranking.fault_probability is not None


@pytest.mark.parametrize("how", ["ckpt_path", "load_from_checkpoint", "datamodule with no data"])
@pytest.mark.parametrize("weights_only", [False, True])
def test_the_best_checkpoint_has_its_bank(tmp_path, how, weights_only):
    path = run_with_an_early_best(tmp_path, save_weights_only=weights_only)[3]
    best, trainer = Net.load_from_checkpoint(path), make_trainer(tmp_path, dufp := DuFPCallback(), logger=True)
    if how == "load_from_checkpoint":
        trainer.predict(best, loader(POOL[0]))
    else:
        bare = type("Bare", (Data,), {"setup": lambda self, stage: None})()
        trainer.predict(Net(), loader(POOL[0]) if how == "ckpt_path" else bare, ckpt_path=path)
    assert_matches(dufp.ranking, expected(best))
    assert dufp.ranking.fault_probability is not None


class Tracker(pl.loggers.Logger):
    """Like W&B's, its folder is the same for all runs."""

    name, version, save_dir = "project", None, None

    def __init__(self, folder, version):
        super().__init__()
        self.save_dir, self.version = str(folder), version

    def log_metrics(self, *args, **kwargs):
        pass

    log_hyperparams = log_metrics


@pytest.mark.parametrize("kind", ["no logger", "tracker", "dirpath"])
def test_runs_keep_their_banks(tmp_path, kind):
    runs = []
    for seed in range(3):
        dufp = DuFPCallback(dirpath=tmp_path / "dufp" if kind == "dirpath" else None, report=False)
        trainer = make_trainer(tmp_path, dufp, logger=kind == "tracker" and Tracker(tmp_path, f"run{seed}"))
        runs.append((fit(trainer, Net(seed=seed)), dufp.bank_path))
        trainer.save_checkpoint(tmp_path / f"{seed}.ckpt")
    trainer.predict(runs[-1][0], loader(POOL[0]))
    assert_matches(Ranking.load(tmp_path / "dufp/ranking.csv"), expected(runs[-1][0]))
    assert bank_info(tmp_path / "dufp/bank.safetensors") == bank_info(runs[-1][1])
    if kind == "tracker":
        assert runs[0][1] == tmp_path / "project/run0/dufp/bank.safetensors"
    for seed, (model, path) in enumerate(runs[:2]):
        for dufp, ckpt_path in ((DuFPCallback(), tmp_path / f"{seed}.ckpt"), (DuFPCallback(bank=path), None)):
            make_trainer(tmp_path / "later", dufp).predict(
                Net() if ckpt_path else model, loader(POOL[0]), ckpt_path=ckpt_path
            )
            assert_matches(dufp.ranking, expected(model))


def test_a_bank_of_the_first_release_survives_a_new_run_in_its_folder(tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "formats/v1", tmp_path, dirs_exist_ok=True)
    fit(make_trainer(tmp_path, DuFPCallback()), Net(seed=7))
    make_trainer(tmp_path, dufp := DuFPCallback()).predict(
        model := Net(), loader(POOL[0]), ckpt_path=tmp_path / "model.ckpt"
    )
    assert_matches(dufp.ranking, expected(model))
