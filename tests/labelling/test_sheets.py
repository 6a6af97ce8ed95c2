"""Sheets as people really save them."""

import csv

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch
from PIL import Image

from lightning_dufp import DuFPError, DuFPWarning, Ranking, Review, read_labels, write_sheet
from lightning_dufp.tables.text import MAX_BYTES
from tests.labelling.pools import rows_of

NAMES = ["Café", "Ankle boot", "=1+1", "007"]
IDS = ["=1+1", "007", "<b>x</b>", "7", "'a", "a", " b", "1e5", 'x,y;"z"\n', "naïve"]
CLEAN = "index,score,label\n1,0.5,Café\n4,0.25,Ankle boot\n2,0.1,\n0,0.0,2\n"
WANT = [2, 0, -1, -1, 1, -1, -1, -1, -1, -1]


def make_ranking(size=10, **options):
    classes = torch.arange(size) % 4
    return Ranking(score=torch.arange(size).double(), prediction=classes, rival=(classes + 1) % 4, classes=4, **options)


@pytest.fixture
def ranking():
    return make_ranking(class_names=[*NAMES[:3], "bag"], ids=IDS)


def read(tmp_path, content, ranking):
    (tmp_path / "sheet.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_labels(tmp_path / "sheet.csv", ranking).tolist()


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "windows code page": CLEAN.encode("cp1252"),
    "mac code page": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "a stray zero byte": CLEAN.replace("0.5", "0.5\0"),
    "a stray byte in UTF-8": CLEAN.replace("0.5", "ééééé").encode().replace(b"0.25", b"\xff"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "no last newline": CLEAN.strip(),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": "index;score;label\n1,0;0,5;0,0\n4,00;0,25;1,0\n0;0;2,0\n",
    "3.0 for 3": "index,label\n1.0,0.0\n4.0,1.0\n0.0,2.0\n",
    "letter case": CLEAN.upper(),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "stray spaces": CLEAN.replace(",", " , ").replace("e b", "e\u00a0 b"),
    "reordered": "label,index\n2,0\nAnkle boot,4\nCafé,1\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,\n"),
    "title": "sep=,\nLabels, round 1\n\n" + CLEAN,
    "two sheets pasted together": CLEAN + CLEAN,
    "by id": "id,label\n007,Café\n'a,\n''a,Ankle boot\n=1+1,=1+1\n",
    "id spoilt by a spreadsheet": "index,id,label\n1,7,Café\n4,'a,1\n0,'=1+1,'=1+1\n",
    "-1 is unknown": CLEAN + "5,0,-1\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(tmp_path, ranking, form):
    assert read(tmp_path, FORMS[form], ranking) == WANT


def test_a_cyrillic_code_page(tmp_path):
    ranking = make_ranking(2, class_names=["кот", "пёс", "c", "d"])
    assert read(tmp_path, "index;label\n0;ПЁС\n".encode("cp1251"), ranking) == [1, -1]


def test_xlsx(tmp_path, ranking):
    book = openpyxl.Workbook()
    book.active.append(["Notes only"])
    sheet = book.create_sheet()
    for row in (
        ["Round 1"],
        [],
        [None, "Label", "Index"],
        [None, "café", 1.0, "unsure"],
        [None, 1, 4],
        [None, 2.0, "0"],
    ):
        sheet.append(row)
    book.save(tmp_path / "sheet.xlsx")
    assert read_labels(tmp_path / "sheet.xlsx", ranking).tolist() == WANT


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "5,0,Ankel boot\n", "line 6: the label 'Ankel boot' is not a known class. Did you mean 'Ankle boot'"),
        (CLEAN + "5,0,4\n", "line 6: the label '4'"),
        (CLEAN + "5,0,1.5\n", "line 6: the label '1.5'"),
        (CLEAN + "10,0,bag\n", "line 6: the index '10' is not in the ranking"),
        (CLEAN + ",0,bag\n", "line 6: there is a label, but no index"),
        (CLEAN + "4,0,bag\n", "line 6: input 4 has two labels, 'bag' here and 'Ankle boot' at .*line 3"),
        (CLEAN + "5,0,5,bag\n", "line 6: there are more cells"),
        (CLEAN + '5,"0,bag\n6,0,bag\n', "line 6: a quotation mark"),
        ('title\nid,label\n"x,y;""z""\n",bag\n07,bag\n', "line 5: the id '07' is not in the ranking"),
        ("index,id,label\n2,a,bag\n", "line 2: index 2 has the id '<b>x</b>'"),
        ("index,label,label\n", "two `label` columns"),
        ("index,class\n1,2\n", "no header"),
        ("", "no header"),
        (b"PK\x03\x04broken", "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
    ],
)
def test_errors_name_the_line_and_the_cause(tmp_path, ranking, content, message):
    with pytest.raises(DuFPError, match=message):
        read(tmp_path, content, ranking)


def test_numbers_that_could_mean_two_things(tmp_path):
    assert read(tmp_path, 'index,label\n"1,234",3.000\n', make_ranking(2000))[1234] == 3
    with pytest.raises(DuFPError, match=r"could mean the inputs \[1, 1000\]"):
        read(tmp_path, "index,label\n1.000,3\n", make_ranking(2000))
    ranking = make_ranking(2, class_names=["1", "2", "3", "007"])
    assert read(tmp_path, "index,label\n0,1.0\n1,7\n", ranking) == [0, 3]
    with pytest.raises(DuFPError, match="'0' is not a known class"):
        read(tmp_path, "index,label\n0,0\n", ranking)


def test_size_limit(tmp_path, ranking):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(DuFPError, match="limit of 100 MB"):
        read_labels(tmp_path / "huge.csv", ranking)


@pytest.mark.parametrize("drop_index", [False, True])
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_awkward_text_stays_text_and_comes_back(tmp_path, suffix, drop_index):
    ranking, path = make_ranking(class_names=NAMES, ids=IDS), tmp_path / f"sheet.{suffix}"
    assert write_sheet(ranking, path, 10, texts=["=cmd()"] * 10).tolist() == list(range(9, -1, -1))
    if suffix == "csv":
        with path.open(encoding="utf-8-sig", newline="") as file:
            header, *rows = csv.reader(file)
        assert not [cell for row in rows for cell in row if cell.startswith("=") or cell in ("007", "1e5")]
        header[1] = "unused" if drop_index else header[1]
        with path.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([header, *([*row[:-1], row[-2]] for row in rows)])
    else:
        sheet = (book := openpyxl.load_workbook(path)).active
        assert [cell.value for cell in sheet["C"][1:]] == IDS[::-1]
        assert {cell.data_type for column in "CDEF" for cell in sheet[column]} == {"s"}
        sheet["B1"] = "unused" if drop_index else "index"
        for rival, label in zip(sheet["F"][1:], sheet["G"][1:], strict=True):
            label.value, label.data_type = rival.value, "s"
        book.save(path)
    assert torch.equal(read_labels(path, ranking), ranking.rival)


def test_select_skips_labelled_inputs_and_never_overwrites_them(tmp_path, ranking):
    first = tmp_path / "first.csv"
    write_sheet(ranking, first, 3)
    write_sheet(ranking, first, 4)  # It holds no label yet.
    for content in ("index;label\n7;no such class\n", "my notes", "index;label\n9;bag\n8;\n7;café\n"):
        first.write_text(content, encoding="utf-16")
        with pytest.raises(DuFPError, match="another name"):
            write_sheet(ranking, first, 3)
        assert first.read_text(encoding="utf-16") == content
    assert write_sheet(ranking, tmp_path / "next.csv", 3, labelled=first).tolist() == [8, 6, 5]
    features = torch.eye(10)[[0, 1, 2, 3, 4, 5, 6, 7, 9, 9]]
    assert write_sheet(ranking, tmp_path / "next.csv", 2, labelled=[first], varied=features).tolist() == [6, 5]


@pytest.mark.parametrize(
    "word", ["skip", "SKIP ", "?", "???", "-", "\u2013", "N/A", "#N/A", "not sure", "Don\u2019t know"]
)
def test_words_for_no_label(tmp_path, ranking, word):
    assert read(tmp_path, CLEAN + f"5,0,{word}\n1,0,{word}\n", ranking) == WANT


def test_a_sheet_of_skips_says_so(tmp_path, ranking):
    with pytest.warns(DuFPWarning, match=r"'[?]' and the like mean that an input was skipped"):
        read(tmp_path, "index,label\n1,?\n", ranking)


@pytest.mark.parametrize("row", [[1, "=A2"], ["=0+1", "bag"]])
def test_a_formula_with_no_result_is_not_passed_over(tmp_path, ranking, row):
    book = openpyxl.Workbook()
    for cells in (["index", "label", "note"], [0, "bag", "=1+2"], row):
        book.active.append(cells)
    book.save(tmp_path / "sheet.xlsx")
    with pytest.raises(DuFPError, match=r"line 3: the (label '=A2'.*formula|index '=0)"):
        read_labels(tmp_path / "sheet.xlsx", ranking)


def test_a_class_may_be_called_skip(tmp_path):
    ranking = make_ranking(4, class_names=["play", "Skip", "?", "none"])
    assert read(tmp_path, "index,label\n0,skip\n1,?\n2,unsure\n3,None\n", ranking) == [1, 2, -1, 3]


def test_labels_in_another_column_are_pointed_out_and_kept(tmp_path, ranking):
    with pytest.warns(DuFPWarning, match=r"no labels yet. If they are in one of \['truth'\]"):
        assert set(read(tmp_path, "index,label,truth\n1,,bag\n", ranking)) == {-1}
    with pytest.raises(DuFPError, match="added columns"):
        write_sheet(ranking, tmp_path / "sheet.csv")


def test_texts_go_by_position_or_are_refused(tmp_path, ranking):
    shuffled = pd.Series(list("abcdefghij")).sample(frac=1, random_state=0)
    for texts in (shuffled, shuffled.to_frame(), shuffled.to_numpy()):
        write_sheet(ranking, tmp_path / "sheet.csv", texts=texts)
        assert [row["text"] for row in rows_of(tmp_path / "sheet.csv")] == shuffled.tolist()[::-1]
    for texts in (["text", *shuffled], list("abc"), "abcdefghij", set(shuffled)):
        with pytest.raises(DuFPError, match="`texts`"):
            write_sheet(ranking, tmp_path / "sheet.csv", texts=texts)


def test_a_workbook_has_thumbnails_and_a_drop_down(tmp_path):
    ranking, pictures = make_ranking(class_names=NAMES), np.arange(0, 200, 20, np.uint8).repeat(6 * 12)
    write_sheet(ranking, tmp_path / "sheet.xlsx", 4, pool=pictures.reshape(10, 6, 12))
    sheet = (book := openpyxl.load_workbook(tmp_path / "sheet.xlsx")).active
    header = [cell.value for cell in sheet[1]]
    assert len(sheet._images) == 4
    for image in sheet._images:
        start, end = image.anchor._from, image.anchor.to
        assert (header[start.col], start.row, start.col) == ("picture", end.row, end.col)
        assert end.colOff - start.colOff == 2 * (end.rowOff - start.rowOff)
        assert set(np.asarray(Image.open(image.ref)).flat) == {20 * sheet.cell(start.row + 1, 2).value}
    (rule,) = sheet.data_validations.dataValidation
    name, cells = rule.formula1.replace("$", "").split("!")
    assert [(cell.value, cell.data_type) for (cell,) in book[name][cells]] == [(name, "s") for name in NAMES]
    assert (str(rule.sqref), header[4], rule.showErrorMessage) == ("E2:E5", "label", False)

    sheet["E2"] = "007"
    book.save(tmp_path / "sheet.xlsx")
    assert read_labels(tmp_path / "sheet.xlsx", ranking)[9] == 3
    with pytest.raises(DuFPError, match="pool of 10 inputs"):
        read_labels(tmp_path / "sheet.xlsx", make_ranking(11, class_names=NAMES))


def test_a_review_gives_its_next_picks(tmp_path, ranking):
    (review := Review(ranking)).add([9, 7], [0, 0])
    assert write_sheet(review, tmp_path / "sheet.csv", 3).tolist() == review.next(3).tolist()
