import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from lightning_dufp import DuFPError, DuFPWarning, Review
from tests.conftest import ROOT
from tests.review.pools import NAMES, label, opened, pool

WRITER = """
import sys
from lightning_dufp.review.session import Session
session = Session.open(sys.argv[1])
for start in range(int(sys.argv[2]), int(sys.argv[3]), 10):
    session.add(range(start, start + 10), [start % 4] * 10)
    print(start, flush=True)
assert "torch" not in sys.modules
"""
DIES_MID_WRITE = """
import os, sys
from lightning_dufp.review import store
from lightning_dufp.review.session import Session
append = store.Transaction.append
def append_and_die(self, *arguments):
    self._run("PRAGMA cache_size = 1")  # So that the unfinished rows reach the file.
    append(self, *arguments)
    os._exit(9)
store.Transaction.append = append_and_die
Session.open(sys.argv[1]).add(range(3000), [3] * 3000)
"""


def start(code, *arguments):
    return subprocess.Popen([sys.executable, "-c", code, *map(str, arguments)], cwd=ROOT, stdout=subprocess.PIPE)


def test_changes_and_withdrawals_stay_in_the_history(tmp_path):
    review = opened(tmp_path, pool(class_names=NAMES)[0])
    assert not review.store_path.exists()
    review.add([5, 6], ["dog", 2])
    review.add(np.array([5, 6]), torch.tensor([3, 2]), source="sheet")
    review.withdraw([6, 7])
    again = Review.open(tmp_path)
    assert [entry[:3] for entry in again.history()] == [
        (5, 1, "pick"),
        (6, 2, "pick"),
        (5, 3, "sheet"),
        (6, None, "pick"),
    ]
    assert again.history(5)[0].time < again.history(5)[1].time
    assert again.labels[5:8].tolist() == [3, -1, -1]
    assert 6 in again.next(1.0)


@pytest.mark.parametrize(
    ("positions", "labels", "named"),
    [
        ([1, 400], [0, 0], "position 400"),
        ([1, -1], [0, 0], "position -1"),
        ([1, 2.5], [0, 0], "position 2.5"),
        ([1, 3], [0, 0], "position 3 was not ranked"),
        ([True, False], [0, 0], "mask"),
        ({1, 2}, [0, 1], "known order"),
        ([1, 2], [0, 4], "label 4, for position 2"),
        ([1, 2], [0, -1], "withdraw"),
        ([1, 2], [0, float("nan")], "label nan"),
        ([1, 2], [0, None], "label None"),
        ([1, 2], ["cat", "dogg"], "Did you mean 'dog'"),
        ([1, 2], [0], "2 positions and 1 label[.]"),
        ([1, 1], [0, 1], "position 1 is given twice"),
        ([1], pd.DataFrame({0: [3], 1: [2]}), "label .3, 2."),
        ([1, 2], pd.Series([0, 1], [2, 1]), "pandas index"),
        (pd.Series([1, 2]), pd.Series([0, 1], [1, 0]), "pandas index"),
    ],
)
def test_one_bad_value_stores_nothing(tmp_path, positions, labels, named):
    ranking, _ = pool(class_names=NAMES)
    ranking.score[3] = torch.nan
    with pytest.raises(DuFPError, match=named):
        opened(tmp_path, ranking).add(positions, labels)
    assert Review.open(tmp_path).history() == []


def test_a_data_frame_gives_its_values():
    review = Review(pool(class_names=NAMES)[0])
    review.add(pd.DataFrame([77]), pd.DataFrame([3]))
    frame = pd.DataFrame({"at": [1, 0], "label": ["fox", "dog"]}).sample(frac=1, random_state=0)
    review.add(frame["at"], frame[["label"]])
    assert sorted(entry[:2] for entry in review.history()) == [(0, 1), (1, 2), (77, 3)]


@pytest.mark.filterwarnings("error::lightning_dufp.DuFPWarning")
def test_a_number_that_is_also_a_name_is_told():
    review = Review(pool(class_names=list("1234"))[0])
    with pytest.warns(DuFPWarning, match="class number 1, which is named '2'"):
        review.add([0], [1])
    review.add([1], ["1"])
    review.add([2], torch.tensor([1]))
    review.add([3, 4], [0, 1])
    assert review.labels[:5].tolist() == [1, 0, 1, 0, 1]
    with pytest.raises(DuFPError, match="give that text"):
        review.add([0], [4])


@pytest.mark.parametrize("labelled", [False, True])
def test_a_moved_folder_is_not_made_again(tmp_path, labelled):
    review = opened(tmp_path / "old", pool()[0])
    review.add([1] * labelled, [1] * labelled)
    (tmp_path / "old").rename(tmp_path / "new")
    with pytest.raises(DuFPError, match="moved or deleted"):
        review.add(2, 2)
    assert not (tmp_path / "old").exists()
    if labelled:
        (tmp_path / "old").mkdir()  # As the next run would.
        with pytest.raises(DuFPError, match="moved or deleted"):
            review.next(1)
        (tmp_path / "old").rmdir()
    (tmp_path / "new").rename(tmp_path / "old")
    review.add(2, 2)
    assert review.progress().labelled == 1 + labelled


def test_only_a_path_is_opened():
    review = Review(pool()[0])
    for use in (lambda: Review.open(review.ranking), lambda: review.carry_over(review)):
        with pytest.raises(DuFPError, match="path of its folder"):
            use()


def test_processes_and_threads_add_at_once(tmp_path):
    review = opened(tmp_path, pool(600)[0])
    writers = [start(WRITER, tmp_path, first, first + 200) for first in (0, 200)]
    for writer in writers:
        writer.stdout.readline()
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda at: review.add(range(at, at + 10), [at % 4] * 10), range(400, 600, 10)))
    assert [(writer.communicate(), writer.returncode)[1] for writer in writers] == [0, 0]
    assert review.labels.tolist() == [position // 10 * 10 % 4 for position in range(600)]


def test_a_killed_process_loses_no_acknowledged_label(tmp_path):
    review = opened(tmp_path, pool(20_000)[0])
    writer = start(WRITER, tmp_path, 0, 20_000)
    lines = [writer.stdout.readline() for _ in range(15)]
    writer.kill()
    acknowledged = int([*lines, *writer.communicate()[0].split()][-1]) + 10
    before = review.labels
    assert (before[:acknowledged] >= 0).all()
    assert int((before >= 0).sum()) % 10 == 0

    start(DIES_MID_WRITE, tmp_path).communicate()
    assert (tmp_path / "labels.sqlite-journal").exists()
    assert Review.open(tmp_path).labels.equal(before)


def test_the_latest_label_holds_when_the_clock_goes_back(tmp_path):
    review = opened(tmp_path, pool()[0])
    review.add(1, 1)
    with closing(sqlite3.connect(review.store_path)) as connection, connection:
        connection.execute("UPDATE labels SET time = '2999' || substr(time, 5)")
    review.add(1, 2)
    assert review.labels[1] == Review.open(tmp_path).labels[1] == 2


@pytest.mark.parametrize(
    ("damage", "named"),
    [("PRAGMA user_version = 2", "newer"), ("PRAGMA application_id = 1", "another"), ("", "damaged")],
)
def test_a_store_that_cannot_be_read_is_left_alone(tmp_path, damage, named):
    review = opened(tmp_path, pool()[0])
    review.add(1, 1)
    with closing(sqlite3.connect(review.store_path)) as connection:
        connection.execute(damage)
    if not damage:
        review.store_path.write_bytes(b"index,label\n" * 100)
    before = review.store_path.read_bytes()
    for use in (lambda: Review.open(tmp_path), lambda: review.add(2, 2)):
        with pytest.raises(DuFPError, match=named):
            use()
    assert review.store_path.read_bytes() == before


def test_a_cloud_folder_joins_the_labels_of_two_machines(tmp_path, monkeypatch, caplog):
    url, (ranking, truth) = f"memory://bucket/{tmp_path.name}", pool()

    def on(machine):
        monkeypatch.setenv("LIGHTNING_DUFP_HOME", str(tmp_path / machine))
        return opened(url, ranking)

    first = on("first")
    assert str(first.store_path) in caplog.text
    label(first, first.sample(50, seed=0), truth)
    first.add(0, 1)
    second = on("second")
    second.add([0, 1], [2, 2])
    assert second.copy_back() == f"{url}/labels.sqlite"
    first.copy_back()
    third = on("third")
    assert third.labels[:2].tolist() == [2, 2]
    assert third.estimate() == first.estimate()


def test_a_review_in_memory_writes_nothing_and_takes_an_empty_pool(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ranking, truth = pool()
    review = Review(replace(ranking, classes=None))
    label(review, review.sample(20), truth)
    assert review.progress().labelled == 20
    assert list(tmp_path.iterdir()) == []
    empty = Review(pool(0)[0])
    assert (len(empty.next(5)), len(empty.sample(5)), empty.estimate().high) == (0, 0, 0)


def test_a_folder_with_no_ranking_is_named(tmp_path):
    with pytest.raises(DuFPError, match=r"no ranking_1\.csv"):
        Review.open(tmp_path, dataloader_idx=1)
