"""Files of every format version open whole. They are never rewritten: a new version adds a folder."""

from pathlib import Path

import numpy as np
import pytest

from lightning_dufp import DuFP, DuFPCallback, Ranking, bank_info, read_labels
from tests.toys import POOL, Net, assert_matches, expected, loader, make_trainer

VERSIONS = pytest.mark.parametrize("folder", sorted(Path(__file__).parent.glob("v*")), ids=lambda path: path.name)


@VERSIONS
@pytest.mark.parametrize("name", ["ranking.csv", "ranking.parquet"])
def test_rankings(folder, name):
    ranking = Ranking.load(folder / "dufp" / name)
    assert_matches(ranking, expected(Net.load_from_checkpoint(folder / "model.ckpt"), pool=POOL[0][:12]))
    assert (ranking.ids[:2], ranking.class_names, ranking.classes) == (["000", "001"], ["a", "b", "=c", "d"], 4)
    assert ranking.parent_index.tolist() == list(range(12))
    assert 0 < ranking.expected_faults() < 12


@VERSIONS
def test_checkpoint_finds_its_bank(folder, tmp_path):
    make_trainer(tmp_path, dufp := DuFPCallback()).predict(Net(), loader(POOL[0][:12]), ckpt_path=folder / "model.ckpt")
    stored = Ranking.load(folder / "dufp/ranking.csv")
    for name in ("score", "fault_probability", "nearest_rival"):
        np.testing.assert_allclose(getattr(dufp.ranking, name), getattr(stored, name), atol=1e-4)
    assert bank_info(dufp.bank_path).items() >= {"inputs": 203, "validation_inputs": 131, "widths": [12]}.items()
    assert DuFP.load(dufp.bank_path).lam == 0.2


@pytest.mark.parametrize("sheet", sorted(Path(__file__).parent.glob("v*/sheets/*")), ids=lambda path: path.name)
@pytest.mark.filterwarnings("error::lightning_dufp.DuFPWarning")
def test_sheets(sheet):
    """Each has the top six of its folder's ranking, labelled with their rivals."""
    ranking = Ranking.load(sheet.parent.parent / "dufp/ranking.csv")
    assert read_labels(sheet, ranking).tolist() == ranking.rival.index_fill(0, ranking.order[6:], -1).tolist()
