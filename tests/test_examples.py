"""Every example, on a little data of the right form."""

import csv
import gzip
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from lightning_dufp import Ranking, Review
from tests.conftest import ROOT
from tests.tiny_text import WORDS, save_tiny_bert


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "examples")

    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.fixture
def fashion(tmp_path):
    for split, count in (("train", 300), ("t10k", 30)):
        labels = np.arange(count, dtype=np.uint8) % 10
        images = np.random.default_rng(0).integers(0, 30, (count, 784), dtype=np.uint8) + 25 * labels[:, None]
        (tmp_path / f"{split}-images-idx3-ubyte.gz").write_bytes(gzip.compress(bytes(16) + images.tobytes()))
        (tmp_path / f"{split}-labels-idx1-ubyte.gz").write_bytes(gzip.compress(bytes(8) + labels.tobytes()))
    return tmp_path


def test_digits(example):
    assert float(example("digits.py").split("APFD: DuFP ")[1][:5]) > 0.8


def test_lightning_cli_fits_then_predicts_from_a_checkpoint(example, tmp_path):
    config = ("--config", ROOT / "configs/lightning_cli.yaml", "--trainer.devices", 1)
    example("lightning_cli.py", "fit", *config)
    example("lightning_cli.py", "predict", *config, "--ckpt_path", next(tmp_path.rglob("*.ckpt")))
    assert len(Ranking.load(next(tmp_path.rglob("ranking.csv")))) == 397
    assert len(list(tmp_path.rglob("bank*.safetensors"))) == 1


def test_fashion(example, fashion):
    example("fashion_mnist.py", fashion, "--epochs", 1)
    assert len(Ranking.load("runs/fashion/ranking.csv")) == len(np.load("runs/fashion/pool.npy")) == 30


def test_labelling_rounds(example, fashion):
    *table, before, after, where = example("labelling_rounds.py", fashion, "--budget", 130).splitlines()[-6:]
    assert [int(line.split()[0]) for line in table] == [26, 52, 78]
    assert "truly" in before
    assert "truly" in after
    assert Review.open(Path(where.split(" in ")[1]).parent).progress().labelled == 4 * 26


def test_banking77(example, tmp_path):
    for name in ("train", "test"):
        with (tmp_path / f"{name}.csv").open("w", newline="") as file:
            csv.writer(file).writerows(
                [("text", "category"), *((" ".join(WORDS[i % 3 : 4 + i % 4]), WORDS[i % 3]) for i in range(90))]
            )
    example("banking77.py", tmp_path, "--model", save_tiny_bert(tmp_path / "bert"))
    assert Ranking.load("runs/banking77/ranking.csv").class_names == WORDS[:3]
    assert "card cash rate lost" in (tmp_path / "runs/banking77/report.html").read_text()
