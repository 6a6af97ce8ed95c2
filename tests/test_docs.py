"""Runs the Python and the `lightning-dufp` commands in the docs, page by page."""

import csv
import doctest
import json
import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch

import lightning_dufp
from lightning_dufp import metrics, rankers
from lightning_dufp.cli import main
from tests.conftest import ROOT, SEARCH_PATH
from tests.processes import labelling_page
from tests.tiny_text import save_tiny_bert
from tests.toys import POOL, TRAIN, Net, blobs, loader, make_trainer, trained

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL, NOTEBOOK = ROOT / "docs/tutorial.md", ROOT / "examples/tutorial.ipynb"
BLOCK = re.compile(r"^( *)```(\w*)\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
RUN = "lightning_logs/version_0/dufp"


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    found = BLOCK.findall(page.read_text(encoding="utf-8"))
    return [(kind, re.sub(f"(?m)^{indent}", "", code)) for indent, kind, code in found]


def runnable(page):
    return [
        (kind, code)
        for kind, code in blocks(page)
        if kind in ("python", "pycon") or (kind == "sh" and re.search(r"(?m)^lightning-dufp ", code))
    ]


@pytest.fixture
def reader(tmp_path, monkeypatch):
    """What the docs take for granted: a model, its loaders, its arrays, and the files of a run."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("webbrowser.open", lambda *_, **__: True)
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
    datasets = {f"{name}_dataset": names[f"{name}_loader"].dataset for name in ("pool", "train")}
    return names | datasets | {"MyModel": Net, "__name__": "__main__"}


def finish_a_run(reader):
    trainer = make_trainer(".", lightning_dufp.DuFPCallback(), logger=True)
    trainer.fit(model := Net(), reader["train_loader"], reader["val_loader"])
    trainer.predict(model, reader["pool_loader"])


def fill_in(sheet):
    """Stands in for the person at the spreadsheet."""
    with open(sheet, encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    with open(sheet, "w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(row | {"label": int(POOL[1][int(row["index"]) % len(POOL[1])])} for row in rows)


def run_command(words):
    if words[0] == "label":
        with labelling_page(*words[1:]):
            return
    assert main(words) == 0, words
    if words[0] == "select" and "-o" in words and (sheet := words[words.index("-o") + 1]).endswith(".csv"):
        fill_in(sheet)


@pytest.mark.parametrize("page", [page for page in PAGES if runnable(page) and page != TUTORIAL], ids=name_of)
def test_code_runs(page, reader):
    code_blocks = runnable(page)
    everything = "".join(code for _, code in code_blocks)
    if RUN in everything and ".fit(model" not in everything[: everything.index(RUN)]:
        finish_a_run(reader)
    for hub_name in re.findall(r'MODEL = "(.+?)"', everything):  # A folder of that name comes before the hub.
        save_tiny_bert(Path(hub_name))
    for kind, code in code_blocks:
        if kind == "python":
            exec(code, reader)
        elif kind == "pycon":
            example = doctest.DocTestParser().get_doctest(code, reader, page.name, str(page), 0)
            assert doctest.DocTestRunner().run(example, clear_globs=False).failed == 0
            reader |= example.globs
        else:
            for words in (shlex.split(line, comments=True) for line in code.replace("\\\n", "").splitlines()):
                if words[:1] == ["lightning-dufp"]:
                    run_command(words[1:])


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_no_code_hides_from_the_tests(page):
    assert {kind for kind, _ in blocks(page)} <= {"python", "pycon", "sh", "text", "yaml", "json", "xml", "sql"}


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    """`make docs` checks the manual's anchors too, but it does not see the README."""
    broken = []
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", page.read_text("utf-8"))):
        path = page.parent / target if target else page
        if not path.exists():
            broken.append(target)
        elif anchor and "api" not in path.parts:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
            if anchor not in [
                re.sub(r"[\s-]+", "-", re.sub(r"[^\w\s-]", "", text).strip().lower()) for text in headings
            ]:
                broken.append(f"{target}#{anchor}")
    assert broken == []


@pytest.mark.parametrize("module", [lightning_dufp, rankers, metrics], ids=lambda module: module.__name__)
def test_every_public_name_is_in_the_reference(module):
    listed = re.findall(r"(?m)^::: \S+\.(\w+)$", "".join(page.read_text("utf-8") for page in PAGES))
    for name in module.__all__:
        assert getattr(module, name).__name__ == name
        assert getattr(module, name).__doc__
        assert name in listed


def test_the_notebook_is_the_tutorial():
    made = runpy.run_path(str(ROOT / "docs/notebook.py"))["notebook"](TUTORIAL.read_text("utf-8"))
    assert json.loads(NOTEBOOK.read_text("utf-8")) == made, "Run `make notebook`."


@pytest.mark.slow
def test_the_tutorial_does_what_it_says(tmp_path, monkeypatch):
    import nbformat
    from nbclient import NotebookClient

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", SEARCH_PATH)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    nbformat.validate(notebook)
    NotebookClient(notebook, timeout=600, startup_timeout=200).execute()
    printed = "".join(output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", []))

    def numbers(pattern):
        return [float(number) for number in np.ravel(re.findall(pattern, printed))]

    assert sum(numbers(r"(\d+) of these 50")) > 125
    low, high = numbers(r"runs from (\S+)% to (\S+)%")
    assert 50 < low <= numbers(r"not know, is (\S+)%")[0] <= high < low + 10
    before, after = numbers(r"went from (\S+)% to (\S+)%")
    assert after > before
    for kind, code in runnable(TUTORIAL):
        if kind == "sh":
            run_command(shlex.split(code)[1:])
