"""Both namespaces, LightningCLI, and the entry points."""

import importlib
import sys

import pytest

from lightning_dufp import DuFPCallback, DuFPError, Ranking
from lightning_dufp.plugin import callbacks_from_environment
from tests.conftest import ROOT
from tests.toys import POOL, TRAIN, Steps, assert_matches, expected, fit, loader, make_trainer

namespaces = pytest.mark.parametrize("namespace", ["pytorch_lightning", "lightning.pytorch"])


def model_class(namespace):
    class Model(Steps, importlib.import_module(namespace).LightningModule):
        def train_dataloader(self):
            return loader(*TRAIN)

        def val_dataloader(self):
            return loader(*POOL)

    return Model


@namespaces
@pytest.mark.parametrize("bare", [True, False])
def test_namespaces(tmp_path, namespace, bare):
    dufp = DuFPCallback()
    callbacks = dufp if bare else [dufp, DuFPCallback()]
    trainer = importlib.import_module(namespace).Trainer(
        callbacks=callbacks, max_epochs=1, accelerator="cpu", default_root_dir=tmp_path
    )
    trainer.predict(model := fit(trainer, model_class(namespace)()), loader(*POOL))
    assert_matches(dufp.ranking, expected(model))


@namespaces
def test_lightning_cli_config(tmp_path, monkeypatch, namespace):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["train.py"])
    arguments = ["--config", str(ROOT / "configs/lightning_cli.yaml"), "--trainer.accelerator", "cpu"]
    cli = importlib.import_module(f"{namespace}.cli").LightningCLI(model_class(namespace), run=False, args=arguments)
    cli.trainer.fit(cli.model)
    cli.trainer.predict(cli.model, loader(*POOL))
    assert_matches(Ranking.load(next(tmp_path.rglob("ranking.csv"))), expected(cli.model))


@namespaces
def test_the_variable_attaches_the_callback(tmp_path, monkeypatch, namespace):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LIGHTNING_DUFP_CONFIG", str(ROOT / "configs/plugin.yaml"))
    trainer = make_trainer(tmp_path, kind=importlib.import_module(namespace).Trainer)
    trainer.predict(model := fit(trainer, model_class(namespace)()), loader(*POOL))
    assert_matches(Ranking.load("runs/dufp/ranking.csv"), expected(model))
    assert list(trainer.callbacks[0].comparisons[0]) == ["DuFP", "Margin", "DATIS", "DeepGini"]


def test_a_number_with_an_exponent(tmp_path, monkeypatch):
    (tmp_path / "dufp.yaml").write_text("ranker: {class_path: DuFP, init_args: {lam: 1e-3, alpha: auto}}")
    monkeypatch.setenv("LIGHTNING_DUFP_CONFIG", str(tmp_path / "dufp.yaml"))
    ranker = callbacks_from_environment()[0].ranker
    assert (ranker.lam, ranker.alpha) == (0.001, "auto")


def test_outside_rankers_by_class_path(tmp_path, monkeypatch):
    (tmp_path / "dufp.yaml").write_text(
        "ranker: {class_path: tests.rankers.outside.Faint, init_args: {scale: 1e-3}}\n"
        "compare: [tests.rankers.outside.Margin, rankers.Entropy, {class_path: FusedDuFP, init_args: }]"
    )
    monkeypatch.setenv("LIGHTNING_DUFP_CONFIG", str(tmp_path / "dufp.yaml"))
    trainer = make_trainer(tmp_path)
    trainer.predict(model := fit(trainer, model_class("pytorch_lightning")()), loader(*POOL))
    rankings, lengths = trainer.callbacks[0].comparisons[0], model.eval().body(POOL[0]).norm(dim=1).detach()
    assert list(rankings) == ["Faint", "Margin", "Entropy", "FusedDuFP", "DeepGini"]
    assert rankings["Faint"].score == pytest.approx(-1e-3 * lengths, rel=1e-4)
    assert rankings["Margin"].score == pytest.approx(-lengths, rel=1e-4)  # Theirs, though we have one of that name.


def test_an_untouched_script(tmp_path, python):
    script = "from tests.toys import *; t = make_trainer('.'); t.predict(fit(t, Net()), loader(*POOL))"
    python("-c", script, LIGHTNING_DUFP_CONFIG=str(ROOT / "configs/plugin.yaml"))
    assert len(Ranking.load(tmp_path / "runs/dufp/ranking.csv")) == 101


def test_without_the_variable_nothing_heavy_is_imported(python):
    script = """import sys, lightning_dufp.plugin as plugin
print(plugin.callbacks_from_environment(), {"torch", "yaml", "numpy"} & set(sys.modules))"""
    assert python("-c", script, LIGHTNING_DUFP_CONFIG="").stdout.strip() == "[] set()"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "No such file"),
        ("refrence: train", "'refrence'.*Choose from"),
        ("- train", "must map"),
        ("a: [", "cannot be used"),
        ("ranker: Forest", "one of .*DeepGini"),
        ("ranker: {class_path: DuFP, init_args: {k: 3}}", "'k'"),
        ("ranker: collections.Counter", "subclass of Ranker"),
        ("ranker: no_such_module.Mine", "no_such_module"),
        ("ranker: {class_path: DuFP, init_args: {lam: 3}}", "from 0 to 1"),
        ("forward: no.such.function", "cannot be used"),
    ],
)
def test_bad_config(tmp_path, monkeypatch, text, message):
    if text:
        (tmp_path / "dufp.yaml").write_text(text)
    monkeypatch.setenv("LIGHTNING_DUFP_CONFIG", str(tmp_path / "dufp.yaml"))
    with pytest.raises(DuFPError, match=f"(?s)LIGHTNING_DUFP_CONFIG.*{message}"):
        callbacks_from_environment()
