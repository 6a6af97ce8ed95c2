"""Lists of texts line up with the pool's positions, or are refused."""

import json

import pandas as pd
import pytest

from lightning_dufp import DuFPError, DuFPWarning
from lightning_dufp.cli.inputs import read_list

TEXTS = ["Hello, world", 'a "word"', "", "naïve; yes", "=1+1"]
LINES = "\n".join(TEXTS) + "\n"
FRAME = pd.DataFrame({"text": TEXTS, "label": 0})
GOOD = {
    "lines.txt": LINES,
    "windows.txt": LINES.replace("\n", "\r\n").encode("utf-16"),
    "blank lines after.txt": LINES + "\n \n",
    "list.json": json.dumps(TEXTS, ensure_ascii=False).encode("utf-8-sig"),
    "lines.jsonl": "".join(json.dumps(text) + "\n" for text in TEXTS),
    "bare lines.csv": LINES,
    "one column.csv": FRAME["text"].to_csv(index=False, header=False),
    "one column and a header.csv": FRAME["text"].to_csv(index=False),
    "pandas.csv": FRAME.to_csv(),
    "a title and a blank line.csv": "Our pool\n" + FRAME.to_csv().replace("\n1,", "\n  \n1,"),
    "records.jsonl": FRAME.to_json(orient="records", lines=True),
    "records.json:body": FRAME.rename(columns={"text": "body"}).to_json(orient="records"),
    "semicolons.csv": FRAME.to_csv(sep=";", index=False),
    "other.tsv:Review": FRAME.rename(columns={"text": "review"}).to_csv(sep="\t"),
}


def write(folder, name, content):
    (folder / name.partition(":")[0]).write_bytes(content if isinstance(content, bytes) else content.encode())
    return str(folder / name)


@pytest.mark.parametrize("size", [5, None])
@pytest.mark.parametrize("name", GOOD)
def test_forms(tmp_path, name, size):
    assert read_list(write(tmp_path, name, GOOD[name]), "pool", size) == TEXTS


@pytest.mark.parametrize(
    ("name", "content", "size", "message"),
    [
        ("a.txt", "review\na\nb", 2, "'review', is a header"),
        ("a.txt", "Text\n" + LINES, None, "looks like a header"),
        ("a.txt", LINES, 6, "There are 6 inputs, but .* has 5"),
        ("a.txt", "a\nb\nc", 1, "several lines"),
        ("a.txt", LINES, 4, "Entry 3 is empty"),
        ("a.txt", "Review\n" + "Very good.\n" * 19, 20, "looks like a header"),
        ("a.csv", "0\n" + "Very good.\n" * 19, 20, "looks like a header"),
        ("a.csv", FRAME.iloc[::-1].to_csv(index_label="id"), 5, "out of order"),
        ("a.txt", "\n", None, "is empty"),
        ("a.txt", LINES.encode("cp1252"), 5, "Save it as UTF-8"),
        ("a.csv", FRAME.iloc[::-1].to_csv(), 5, "out of order"),
        ("a.csv", FRAME.iloc[::-1].to_csv(index_label="index"), None, "out of order"),
        ("a.csv", FRAME.rename(columns={"text": "review"}).to_csv(), None, r"a\.csv:COLUMN"),
        ("a.csv", FRAME.to_csv(header=False), 5, r"a\.csv:COLUMN"),
        ("a.csv:body", FRAME.to_csv(), 5, "no column called `body`"),
        ("a.json", FRAME.to_json(), 5, "one JSON list"),
        ("a.json", '["a", "b"', 2, "not valid JSON"),
        ("a.txt", b"\x89PNG\r\n", 5, "is a picture, not a list"),
    ],
)
def test_refusals(tmp_path, name, content, size, message):
    with pytest.raises(DuFPError, match=message):
        read_list(write(tmp_path, name, content), "pool", size)


@pytest.mark.parametrize("ids", [list("abcde"), [10, 30, 20, 50, 40]])
@pytest.mark.parametrize("name", ["a.csv", "a.jsonl", "a.xlsx"])
def test_a_table_is_joined_on_its_ids(tmp_path, name, ids):
    def read(frame):
        path = tmp_path / name
        options = {"orient": "records", "lines": True} if name == "a.jsonl" else {"index": False}
        getattr(frame, {"a.csv": "to_csv", "a.jsonl": "to_json", "a.xlsx": "to_excel"}[name])(path, **options)
        return read_list(str(path), "pool", 5, ids=ids)

    frame = FRAME.assign(id=ids, text=list("vwxyz")).iloc[::-1]
    assert read(frame) == read(pd.concat([frame.iloc[:1].assign(id=99), frame])) == list("vwxyz")
    with pytest.raises(DuFPError, match="lacks 1 of the pool's ids"):
        read(frame.replace({"id": {ids[0]: 99}}))


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("f,g\n1.5,2\n-3,4e-1\n", "fg"),
        ("f;g;label\n1.5;2;cat\n-3;4e-1;dog\n", "fg"),
        ("1.5,2\n-3,4e-1\n", "01"),
        (",0,1\n0,1.5,2\n1,-3,4e-1\n", "01"),
    ],
)
def test_a_table_of_features_gives_its_rows(tmp_path, content, names):
    rows = [dict(zip(names, row, strict=True)) for row in (("1.5", "2"), ("-3", "4e-1"))]
    assert read_list(write(tmp_path, "a.csv", content), "pool", 2) == rows


@pytest.mark.parametrize("name", ["a.txt", "a.csv"])
def test_a_first_entry_may_be_any_word(tmp_path, name):
    with pytest.warns(DuFPWarning, match="taken as an entry"):
        assert read_list(write(tmp_path, name, "text\nimage\n"), "pool", 2) == ["text", "image"]
