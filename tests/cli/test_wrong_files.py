"""A file of the wrong kind is named for what it is, and no output replaces one."""

import os
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch

from lightning_dufp import DuFP, Review, write_report, write_sheet
from lightning_dufp.kinds import Kind, kind_of
from tests.cli.test_runs import RANKING, TRUTH, make_run
from tests.labelling.pools import fill
from tests.toys import TRAIN

KINDS = {
    "ranking.csv": Kind.RANKING,
    "ranking.parquet": Kind.RANKING,
    "bank.safetensors": Kind.BANK,
    "sketch.safetensors": Kind.SKETCH,
    "previews.safetensors": Kind.PREVIEWS,
    "labels.sqlite": Kind.LABEL_STORE,
    "filled.csv": Kind.SHEET,
    "tasks.json": Kind.STUDIO_TASKS,
    "tasks.xml": Kind.STUDIO_CONFIG,
    "export.json": Kind.STUDIO_EXPORT,
    "report.html": Kind.REPORT,
    "mine.html": Kind.MARKUP,
    "model.ckpt": Kind.CHECKPOINT,
    "logits.npz": Kind.ARRAYS,
    "budget.xlsx": Kind.WORKBOOK,
    "data.parquet": Kind.PARQUET,
    "texts.json": Kind.JSON,
    "data.csv": Kind.TEXT,
}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    run = make_run(tmp_path_factory.mktemp("run"))
    RANKING.save(run / "ranking.parquet")
    DuFP().fit(*TRAIN).save(run / "bank.safetensors")
    Review.open(run).add([0], [0])
    write_sheet(RANKING, run / "filled.csv", 5)
    fill(run / "filled.csv", TRUTH)
    write_sheet(RANKING, run / "tasks.json", 5)
    (run / "export.json").write_text('[{"id": 1, "annotations": [], "data": {"index": 3}}]')
    write_report(RANKING, run / "report.html")
    (run / "mine.html").write_text("<!DOCTYPE html><title>My page</title>")
    torch.save({}, run / "model.ckpt")
    np.savez(run / "logits.npz", logits=np.eye(3) * 5)
    openpyxl.Workbook().save(run / "budget.xlsx")
    pd.DataFrame({"a": [1]}).to_parquet(run / "data.parquet")
    (run / "texts.json").write_text('["a", "b"]')
    (run / "data.csv").write_text("a,b\n1,2\n")
    return run


@pytest.mark.parametrize("name", KINDS)
def test_the_content_tells_the_kind(run, tmp_path, name):
    (tmp_path / "renamed").write_bytes((run / name).read_bytes())
    assert kind_of(tmp_path / "renamed") is KINDS[name]


@pytest.mark.parametrize("name", KINDS)
def test_no_output_replaces_another_kind(run, command, name):
    rank = f"rank --ranker MaxP --logits {run}/logits.npz"
    writers = [(f"select {run} -o", f"out{end}", None) for end in (".csv", ".xlsx")]
    writers += [
        (f"select {run} -o", "out.json", Kind.STUDIO_TASKS),
        (f"report {run} -o", "out.html", Kind.REPORT),
        (f"{rank} -o", "out.csv", Kind.RANKING),
        (f"{rank} --save-bank", "out.safetensors", Kind.BANK),
    ]
    for line, output, own_kind in writers:
        if KINDS[name] is not own_kind:
            Path(output).write_bytes(content := (run / name).read_bytes())
            assert "is left as it is" in command(f"{line} {output}", 1)
            assert Path(output).read_bytes() == content


def test_no_output_replaces_an_input(run, command):
    command(f"select {run} -o empty.csv")
    os.link("empty.csv", "linked.csv")
    bank = f"{run}/bank.safetensors"
    for line in (
        f"select {run} --labelled empty.csv -o ./empty.csv",
        f"select {run} --texts empty.csv:text -o linked.csv",
        f"report {run}/ranking.csv -o {run}/ranking.csv",
        f"rank --bank {bank} --logits {run}/logits.npz --save-bank {bank}",
        f"rank --logits {run}/logits.npz --save-bank new.csv -o new.csv",
    ):
        assert "also uses" in command(line, 1)


@pytest.mark.parametrize("name", sorted(set(KINDS) - {"data.csv"}))
def test_a_wrong_input_is_named(run, command, name):
    readers = {
        "select {}": {Kind.RANKING},
        "estimate {}": {Kind.RANKING},
        f"evaluate {run}/ranking.csv {{}}": {Kind.SHEET, Kind.STUDIO_EXPORT, Kind.WORKBOOK},
        "rank --ranker MaxP --logits {}": {Kind.ARRAYS, Kind.BANK},
        f"rank --logits {run}/logits.npz --bank {{}}": {Kind.BANK},
    }
    for line, takes in readers.items():
        if KINDS[name] not in takes:
            assert f"{name} is {KINDS[name].value}" in command(line.format(run / name), 1)


@pytest.mark.parametrize("name", KINDS)
def test_info_names_any_file(run, command, name):
    foreign = name in ("mine.html", "model.ckpt", "logits.npz", "budget.xlsx", "data.parquet", "texts.json", "data.csv")
    said = command(f"info {run / name}", int(foreign))
    assert ("inputs: 203" if name == "bank.safetensors" else KINDS[name].value) in said
