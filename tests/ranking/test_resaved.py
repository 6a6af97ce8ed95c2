"""A ranking's file after a spreadsheet has opened it and saved it again."""

import csv
import io
import re
from dataclasses import replace

import openpyxl
import pytest
import torch

from lightning_dufp import DuFPError, DuFPWarning, Ranking
from tests.labelling.pools import ranked, rows_of

FLOATS = ("score", "confidence")


@pytest.fixture
def ranking():
    ranking = ranked(size=1200, ids=[f"кот {row}" for row in range(1200)], class_names=["a", "b,c", "=d", "007"])[0]
    score = ranking.score - 0.3
    score[[7, 900]], score[[3, 4]] = torch.inf, 0.125
    return replace(ranking, score=score)


def resave(ranking, path, number=str, integer=str, encoding="utf-8", rows=list, before="", **dialect):
    ranking.save(path)
    table = rows_of(path)
    for row in table:
        row |= {name: number(float(row[name])) for name in FLOATS}
        row |= {name: integer(int(row[name])) for name in ("rank", "index", "prediction")}
    writer = csv.DictWriter(text := io.StringIO(), list((table := rows(table))[0]), **dialect)
    writer.writeheader()
    writer.writerows(table)
    path.write_bytes((before + text.getvalue()).encode(encoding))
    return path


WAYS = {
    "semicolons and decimal commas": {"delimiter": ";", "number": lambda x: f"{x:.9G}".replace(".", ",")},
    "quoted decimal commas": {"number": lambda x: str(x).replace(".", ",")},
    "two decimals": {"number": "{:.2f}".format},
    "no decimals": {"number": "{:.0f}".format},
    "scientific": {"number": "{:.2E}".format},
    "percent": {"number": "{:.1%}".format},
    "grouped thousands": {"integer": "{:,}".format},
    "points for thousands": {"delimiter": ";", "integer": lambda n: f"{n:,}".replace(",", ".")},
    "three decimals on whole numbers": {"integer": "{:.3f}".format},
    "unicode text": {"delimiter": "\t", "encoding": "utf-16"},
    "a code page": {"encoding": "cp1251"},
    "a title": {"before": "sep=,\r\nOur suspects\r\n\r\n", "encoding": "utf-8-sig"},
    "sorted by index, and rounded": {"rows": lambda t: sorted(t, key=lambda r: r["index"]), "number": "{:.1f}".format},
    "moved and added columns": {"rows": lambda t: [dict(reversed(row.items())) | {"label": "x"} for row in t]},
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.filterwarnings("error")
def test_the_order_comes_back(ranking, tmp_path, way):
    loaded = Ranking.load(resave(ranking, tmp_path / "ranking.csv", **WAYS[way]))
    assert torch.equal(loaded.order, ranking.order)
    assert torch.equal(loaded.prediction, ranking.prediction)
    assert (loaded.ids, loaded.class_names) == (ranking.ids, ranking.class_names)
    torch.testing.assert_close(loaded.score, ranking.score, rtol=0, atol=0.5 if way == "no decimals" else 0.051)


def test_saved_as_a_workbook(ranking, tmp_path):
    ranking.save(tmp_path / "ranking.csv")
    rows, book = rows_of(tmp_path / "ranking.csv"), openpyxl.Workbook()
    book.active.append(list(rows[0]))
    for row in rows:
        book.active.append([round(float(c), 3) if re.fullmatch(r"-?[\d.]+", c) else c for c in row.values()])
    book.save(tmp_path / "ranking.xlsx")
    assert torch.equal(Ranking.load(tmp_path / "ranking.xlsx").order, ranking.order)


def test_letters_that_cannot_be_checked_are_flagged(ranking, tmp_path):
    path = resave(ranking, tmp_path / "ranking.csv", encoding="cp1251")
    path.write_bytes(path.read_bytes().replace(b"ids_crc", b"unknown"))
    with pytest.warns(DuFPWarning, match="letters of its ids"):
        assert torch.equal(Ranking.load(path).order, ranking.order)


@pytest.mark.parametrize(
    ("way", "message"),
    [
        ({"number": lambda x: f"{x * 1e9:,.0f}".replace(",", ".")}, "line 4 has '.*' for its `score`"),
        ({"number": lambda x: str(abs(x))}, "higher than that of the rank before"),
        ({"rows": lambda table: table[1:]}, "`about` cell is gone"),
        ({"rows": lambda table: [*table[:-1], table[1]]}, "1200 rows with 1199 indices"),
    ],
)
def test_what_cannot_be_undone_is_named(ranking, tmp_path, way, message):
    with pytest.raises(DuFPError, match=message):
        Ranking.load(resave(ranking, tmp_path / "ranking.csv", **way))


def test_labels_typed_into_the_ranking_outlive_the_next_save(ranking, tmp_path):
    for number in (1, 2):
        path = resave(ranking, tmp_path / "ranking.csv", rows=lambda table: [row | {"label": "a"} for row in table])
        typed = path.read_bytes()
        with pytest.warns(DuFPWarning, match="kept as"):
            ranking.save(path)
        assert (tmp_path / f"ranking.labelled-{number}.csv").read_bytes() == typed != path.read_bytes()
