"""Runs the Python and the `lightning-dufp` commands in the docs, page by page."""

import json
import re
import shlex

import numpy as np
import pytest
import torch

import lightning_dufp
from lightning_dufp.cli import main
from tests.conftest import ROOT
from tests.toys import POOL, TRAIN, Net, blobs, loader, trained

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```(python|sh)\n(.*?)```", re.DOTALL)


def runnable(page):
    return [
        (kind, code) for kind, code in BLOCK.findall(page.read_text()) if kind == "python" or "lightning-dufp " in code
    ]


@pytest.fixture
def reader(tmp_path, monkeypatch):
    """What the docs take for granted: a model, its loaders, its arrays, and the files of a run."""
    monkeypatch.chdir(tmp_path)
    model, val = trained(tmp_path).eval(), blobs(400, 9)
    names = {"model": Net(), "train_loader": loader(*TRAIN), "val_loader": loader(*val), "pool_loader": loader(POOL[0])}
    with torch.no_grad():
        for prefix, (inputs, labels) in {"": TRAIN, "val_": val, "pool_": POOL}.items():
            arrays = {"features": model.body(inputs), "logits": model(inputs), "labels": labels}
            names |= {prefix + name: array for name, array in arrays.items()}
            np.savez(f"{prefix.rstrip('_') or 'train'}.npz", **arrays)
    lightning_dufp.DuFP().fit(names["features"], names["labels"]).rank(
        names["pool_features"], names["pool_logits"]
    ).save("ranking.csv")
    for name, rows in (("pool", POOL), ("reference", TRAIN)):
        (tmp_path / f"{name}.json").write_text(json.dumps([f"text {row}" for row in range(len(rows[0]))]))
    return names | {"pool_dataset": names["pool_loader"].dataset, "train_dataset": names["train_loader"].dataset}


@pytest.mark.parametrize("page", [page for page in PAGES if runnable(page)], ids=lambda page: page.name)
def test_code_runs(page, reader):
    for kind, code in runnable(page):
        if kind == "python":
            exec(code, reader)
            continue
        for words in (shlex.split(line, comments=True) for line in code.replace("\\\n", "").splitlines()):
            if words[:1] == ["lightning-dufp"]:
                assert main(words[1:]) == 0, words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_exists_and_is_documented():
    text = "".join(page.read_text() for page in PAGES)
    for name in lightning_dufp.__all__:
        assert getattr(lightning_dufp, name).__name__ == name
        assert name in text
