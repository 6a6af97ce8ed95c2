"""The commands on arrays and on a ranking's file alone."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from lightning_dufp import Ranking, rankers
from lightning_dufp.cli.rank import RANKERS
from tests import reference
from tests.toys import POOL, TRAIN, assert_matches

LOGITS = torch.randn(101, 4, generator=torch.Generator().manual_seed(0)) + 2 * torch.eye(4)[POOL[1]]
NAMES = ["ant", "bee", "cat", "dog"]
RANK = "rank --features pool.npz --logits pool.npz --reference-features train.safetensors --reference-labels labels.npy"


@pytest.fixture
def run(command):
    np.savez("pool.npz", features=POOL[0], logits=LOGITS, other=POOL[0][:, :3])
    np.save("labels.npy", TRAIN[1])
    np.save("objects.npy", np.array([{}, {}]))
    save_file({"x": TRAIN[0]}, "train.safetensors")
    Path("names.txt").write_text(" \r\n".join(NAMES) + "\r\n \r\n", encoding="utf-16")
    Path("texts.json").write_text(json.dumps([f"text {row}" for row in range(101)]))
    return command


def fill_in(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    Path(path).write_text("index;label\n" + "".join(f"{r['index']};{NAMES[POOL[1][int(r['index'])]]}\n" for r in rows))
    return [int(row["index"]) for row in rows]


def test_the_whole_loop(run):
    run(f"{RANK} --class-names names.txt --lam 0.5 --save-bank bank.safetensors")
    want = reference.dufp(*TRAIN, POOL[0], LOGITS.argmax(1), lam=0.5)
    order, faults = np.argsort(-want.score), (LOGITS.argmax(1) != POOL[1]).numpy()
    run("rank --features pool.npz:features --logits pool.npz --bank bank.safetensors -o again.parquet")
    for name in ("ranking.csv", "again.parquet"):
        assert_matches(Ranking.load(name), want)
    assert json.loads(run("info bank.safetensors --json"))["inputs"] == 203
    assert "classes: 4" in run("info bank.safetensors")

    run("select ranking.csv -n 20 --texts texts.json")
    assert f"text {order[0]}," in Path("sheet.csv").read_text()
    assert fill_in("sheet.csv") == order[:20].tolist()
    text = run("evaluate ranking.csv sheet.csv")
    assert f"Faults found: {faults[order[:20]].sum()}" in text
    assert "APFD:" not in text
    assert "apfd" not in json.loads(run("evaluate ranking.csv sheet.csv --json"))
    for overwriting in ("select ranking.csv", f"{RANK} -o sheet.csv", "report ranking.csv -o sheet.csv"):
        assert "is left as it is" in run(overwriting, 1)

    run("select ranking.csv -n 100% --labelled sheet.csv -o rest.csv")
    assert fill_in("rest.csv") == order[20:].tolist()
    found = json.loads(run("evaluate ranking.csv sheet.csv rest.csv --json"))
    assert found == Ranking.load("ranking.csv").evaluate(POOL[1])
    assert found["apfd"] == pytest.approx(reference.apfd(faults[order]))
    assert f"APFD: {found['apfd']:.4f}" in run("evaluate ranking.csv sheet.csv rest.csv")
    run("report ranking.csv --pool texts.json --labels sheet.csv rest.csv")
    assert f"text {order[0]}<" in Path("report.html").read_text()


@pytest.mark.parametrize("name", RANKERS)
def test_every_ranker(run, name):
    assert set(RANKERS) == set(rankers.__all__) - {"Ranker", "BankRanker"}
    run(f"{RANK} --ranker {name}")
    assert torch.equal(
        Ranking.load("ranking.csv").score, getattr(rankers, name)().fit(*TRAIN).rank(POOL[0], LOGITS).score
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("rank --logits pool.npz", "--bank"),
        (f"{RANK} --features pool.npz:other", "width is 3"),
        (f"{RANK} --features pool.npz:none", "Pick one"),
        (f"{RANK} --features objects.npy", "Python objects"),
        (f"{RANK} --features missing.npy", "no file"),
        (f"{RANK} --ids names.txt", "4 rows"),
        (f"{RANK} --class-names texts.json", "101 names"),
        (f"{RANK} --ranker NNS --lam 1", "belong to DuFP"),
        (f"{RANK} -o names.txt/ranking.csv", "names.txt"),
        ("evaluate missing.csv names.txt", "no ranking"),
        ("info train.safetensors", "not a bank"),
    ],
)
def test_errors_are_one_line(run, line, message):
    assert message in (error := run(line, 1))
    assert error.startswith("error: ")
    assert error.count("\n") == 1


def test_help_imports_nothing_heavy(python):
    done = python("-X", "importtime", "-m", "lightning_dufp", "select", "--help")
    assert "--labelled" in done.stdout
    assert "torch" not in done.stderr
    assert "numpy" not in done.stderr
