"""The commands on a run's folder."""

import errno
import json
import shlex
import uuid
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import torch
from PIL import Image

from lightning_dufp import DuFP, Review, files
from lightning_dufp.cli import main
from lightning_dufp.ranking.sketch import sketch_rows
from lightning_dufp.ranking.sketch_file import write_sketch
from lightning_dufp.reporting.previews import Previews
from lightning_dufp.reporting.stored import save_previews
from tests.labelling.pools import NAMES, fill, ranked, rows_of
from tests.toys import TRAIN

RANKING, TRUTH = ranked(pool_id="pool")
WRONG = RANKING.prediction.numpy() != TRUTH
TEXTS = [f"text {row}." for row in range(400)]


def make_run(folder, ranking=RANKING, pool=TEXTS, suffix=""):
    ranking = replace(ranking, sketch=sketch_rows([torch.eye(4)[TRUTH] + 0.3 * torch.randn(400, 4)]))
    ranking.save(files.join(folder, f"ranking{suffix}.csv"))
    write_sketch(ranking, files.join(folder, f"sketch{suffix}.safetensors"))
    save_previews(ranking, files.join(folder, f"previews{suffix}.safetensors"), Previews(pool), Previews(None), 60)
    return folder


def follow(command, printed):
    return command(printed.rpartition("lightning-dufp ")[2])


@pytest.mark.parametrize("place", ["my run/dufp", "memory://{}/dufp"])
def test_rounds_of_picks(command, place, tmp_path, monkeypatch):
    monkeypatch.setenv("LIGHTNING_DUFP_HOME", str(tmp_path / "home"))
    monkeypatch.setenv("LIGHTNING_DUFP_CACHE", str(tmp_path / "cache"))
    folder = make_run(place.format(uuid.uuid4().hex))
    run, sheet = shlex.quote(folder), f"{folder}/first.csv"
    printed = command(f"select {run} -n 40 -o '{sheet}'")
    assert [row["text"] for row in rows_of(sheet)] == [TEXTS[position] for position in RANKING.top(40)]
    first = fill(sheet, TRUTH)
    assert "Added 40 labels" in follow(command, printed)
    assert "Added 0 labels" in follow(command, printed)
    review = Review.open(folder)
    assert [(e.position, e.label, e.source) for e in review.history()] == [(p, TRUTH[p], "sheet") for p in first]

    command(f"select {run} -n 30")
    second = fill("sheet.csv", TRUTH)
    assert second == review.next(30).tolist() != RANKING.order[40:70].tolist()
    assert json.loads(command(f"evaluate {run} --json"))["faults"] == WRONG[first].sum()
    assert json.loads(command(f"evaluate {run} --json sheet.csv"))["faults"] == WRONG[first + second].sum()
    assert json.loads(command(f"info {run} --json"))["labelled"] == 40

    command(f"report {run} -o '{folder}/report.html'")
    assert TEXTS[second[0]] in files.read_bytes(f"{folder}/report.html").decode()
    command(f"report {run} --labels sheet.csv")
    assert "<dd>70</dd>" in Path("report.html").read_text(encoding="utf-8")
    command(f"copy-back {run}")
    assert files.is_file(f"{folder}/labels.sqlite")


def test_the_estimate(command):
    make_run("run")
    printed = follow(command, command("estimate run --json", 1))
    assert not {"prediction", "rival", "rank"} & set(rows_of("draw.csv")[0])
    drawn = fill("draw.csv", TRUTH, first=150)
    assert drawn == Review.open("run").pending.tolist()
    assert Review.open("run").progress().estimate is None
    assert follow(command, printed).endswith(f"{Review.open('run').progress().note}\n")

    command("select run --random -n 200 -o rest.csv")
    assert fill("rest.csv", TRUTH) == drawn[150:]
    command("add run rest.csv")
    found = json.loads(command("estimate run --json"))
    assert found == json.loads(command("evaluate run --json"))["estimate"]
    assert found["faults"] == Review.open("run").estimate().faults
    assert (found["draws"], found["note"]) == (200, "")
    assert found["low"] <= WRONG.sum() <= found["high"]
    assert f"{found['accuracy']:.1%}" in command("estimate run")


def test_a_refused_output_draws_nothing(command, monkeypatch):
    make_run("run")
    command("select run --random -o run/ranking.csv", 1)
    assert "is a file, not a folder" in command("select run --random -o run/ranking.csv/draw.csv", 1)

    def full(_, path):
        raise OSError(errno.ENOSPC, "No space left on device", str(path))

    monkeypatch.setattr("lightning_dufp.labelling.writing._write_csv", full)
    assert "cannot be used (no space left on device)" in command("select run --random", 1)
    assert not len(Review.open("run").pending)


def test_a_bad_sheet_adds_nothing_and_a_changed_label_is_told(command):
    make_run("run")
    Path("good.csv").write_text("index,label\n1,cat\n2,skip\n")
    Path("bad.csv").write_text("index,label\n3,cow\n")
    assert "bad.csv, line 2" in command("add run good.csv bad.csv", 1)
    assert not Review.open("run").history()
    command("add run good.csv")
    Path("good.csv").write_text("index,label\n1,dog\n")
    assert "input 1 from 'cat' to 'dog'" in command("add run good.csv")
    Path("good.csv").write_text("index,label\n1,cat\n2,ant\n")
    assert "Kept 1 later correction" in command("add run good.csv")
    assert Review.open("run").labels[1:3].tolist() == [3, 0]
    assert "from 'dog' to 'cat'" in command("add run good.csv --replace")


def test_copying_does_not_advise_itself_and_takes_new_names(command):
    Review.open(make_run("run")).add([0, 1], ["ant", "dog"])
    make_run("run", replace(RANKING, pool_id="transformed"))
    assert "Copied 2 labels" in command("add run --from run")
    assert not command.warnings
    swapped = replace(RANKING, pool_id="transformed", prediction=3 - RANKING.prediction, class_names=list("wxyz"))
    make_run("run", swapped)
    assert "Copied 2 labels" in command("add run --class ant=z --class dog=w")
    assert Review.open("run").labels[:2].tolist() == [3, 0]


def test_a_share_above_all_is_refused_in_the_commands_words(capsys):
    with pytest.raises(SystemExit):
        main(["select", "run", "-n", "200%"])
    assert "up to 100%" in capsys.readouterr().err


def test_other_pools_and_other_runs(command):
    make_run("run")
    make_run("run", ranked(pool=1, pool_id="second")[0], suffix="_1")
    make_run("retrained", ranked(model=1, pool_id="pool")[0])
    printed = command("select run --dataloader-idx 1 -n 5")
    fill("sheet.csv", TRUTH)
    assert "other inputs" in command("add run sheet.csv", 1)
    assert "Added 5" in follow(command, printed)
    assert "Labelled: 0 of" in command("evaluate run")
    assert "Added 5" in command("add run sheet.csv --force")
    assert "Copied 5" in command("add retrained --from run")


def test_a_rankings_file_stands_for_its_run(command):
    (review := Review.open(make_run("run"))).add(RANKING.top(3), TRUTH[RANKING.top(3)])
    command("select run/ranking.csv -n 3")
    assert fill("sheet.csv", TRUTH) == review.next(3).tolist()
    assert "Labelled: 3 of" in command("evaluate run/ranking.csv")
    assert "Labelled: 6 of" in command("evaluate run/ranking.csv sheet.csv")
    command("report run/ranking.csv")
    assert all(
        part in Path("report.html").read_text(encoding="utf-8") for part in ("<dd>3</dd>", TEXTS[review.next(1)])
    )


def test_texts_go_by_their_ids_or_are_checked_against_the_previews(command):
    make_run("run", replace(RANKING, ids=[f"s{row}" for row in range(400)]))
    Path("pool.csv").write_text("id,body\n" + "".join(f"s{row},{TEXTS[row]}\n" for row in reversed(range(400))))
    Path("pool.txt").write_text("\n".join(["The reviews", *TEXTS[:-1]]))
    for option in ("--pool", "--texts"):
        command(f"select run {option} pool.csv:body")
        assert all(row["text"] == f"text {row['id'][1:]}." for row in rows_of("sheet.csv"))
        assert "not in the order" in command(f"select run {option} pool.txt", 1)


def test_stored_pictures_reach_the_workbook(command):
    make_run("run", pool=np.zeros((400, 8, 8), np.uint8))
    assert ".xlsx" in command("select run -n 3")
    command("select run -n 3 -o sheet.xlsx")
    assert len(openpyxl.load_workbook("sheet.xlsx").active._images) == 3


@pytest.mark.parametrize("drifted", [False, True])
def test_info_describes_a_ranking(command, drifted):
    replace(RANKING, fault_probability=torch.full((400,), 0.25), drifted=drifted).save("ranking.csv")
    facts = json.loads(command("info ranking.csv --json"))
    assert facts.items() >= {"kind": "a ranking", "inputs": 400, "class_names": NAMES, "expected_faults": 100}.items()
    assert ("unreliable" in command("info ranking.csv")) == ("unreliable" in Path("ranking.csv").read_text()) == drifted


def test_reading_commands_import_nothing_heavy(command, python):
    DuFP().fit(*TRAIN).save(files.join(make_run("run"), "bank.safetensors"))
    command("select run --random -n 50 -o draw.csv")
    fill("draw.csv", TRUTH)
    Path("texts.json").write_text(json.dumps(TEXTS))
    lines = [
        *("add run draw.csv", "estimate run", "evaluate run", "evaluate run/ranking.csv draw.csv", "select run"),
        *("select run/ranking.csv --texts texts.json -o tasks.json", "info run", "info run/bank.safetensors"),
    ]
    script = f"import sys; from lightning_dufp.cli import main; assert not any(main(x.split()) for x in {lines})"
    loaded = python("-c", f"{script}; print(*sys.modules)").stdout.splitlines()[-1].split()
    assert not {"torch", "pytorch_lightning", "lightning", "scipy", "pandas", "fsspec"} & set(loaded)


def test_a_header_on_the_reference_list_is_refused(command):
    DuFP().fit(*TRAIN).save(files.join(make_run("run"), "bank.safetensors"))
    Path("train.txt").write_text(lines := "".join(f"example {row}\n" for row in range(len(TRAIN[1]))))
    command("report run --reference train.txt")
    Path("train.txt").write_text(f"review body\n{lines}")
    assert "'review body', looks like a header" in command("report run --reference train.txt", 1)


def test_image_paths_are_found_beside_their_list(command):
    make_run("run")
    Image.new("L", (9, 9)).save("run/a.png")
    Path("run/pool.txt").write_text("a.png\n" * 400)
    command("select run -n 2 --pool run/pool.txt -o sheet.xlsx")
    assert len(openpyxl.load_workbook("sheet.xlsx").active._images) == 2
