"""A label store and a sketch of each version, as they were written then."""

import shutil
from pathlib import Path

import pytest
import torch

from lightning_dufp import Review
from lightning_dufp.ranking.sketch import sketch_rows
from lightning_dufp.ranking.sketch_file import read_sketch

DRAW = [38, 5, 26, 12, 10, 30, 31, 11, 20, 34]


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(Path(__file__).parent / "review-v1", tmp_path / "run")


def test_labels_of_version_1(folder):
    review = Review.open(folder)
    history = [entry[:3] for entry in review.history()]
    assert history[:4] == [(1, 0, "pick"), (2, 1, "pick"), (1, 3, "sheet"), (2, None, "pick")]
    assert [(position, source) for position, _, source in history[4:]] == [(position, "draw") for position in DRAW[:8]]
    assert review.pending.tolist() == DRAW[8:]
    review.add(DRAW[8:], ["cat", "cat"])
    assert review.estimate().draws == 10


def test_sketch_of_version_1(folder):
    stored = torch.from_numpy(read_sketch(Review.open(folder).ranking.table, folder / "sketch.safetensors"))
    assert (stored.int() - sketch_rows([torch.arange(40 * 300.0).view(40, 300).sin()])).abs().max() <= 1
