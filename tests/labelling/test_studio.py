"""Label Studio's tasks and exports.

`studio_exports/` holds what Label Studio 1.23 exported after it had imported six of our tasks. A script answered the
first four with the classes 1, 0, 2 and 3, skipped the fifth, and left the sixth alone.
"""

import base64
import io
import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from lightning_dufp import DuFPError, DuFPWarning, Ranking, read_labels, write_sheet
from tests.labelling.pools import ranked

EXPORTS = Path(__file__).parent / "studio_exports"
RANKING = Ranking.load(EXPORTS / "ranking.csv")
WANT = dict(zip(RANKING.top(4).tolist(), [1, 0, 2, 3], strict=True))


def labels_in(path, ranking=RANKING):
    return {position: label for position, label in enumerate(read_labels(path, ranking).tolist()) if label >= 0}


@pytest.fixture
def changed(tmp_path):
    def change(edit, name="export.json"):
        if name.endswith(".csv"):
            edit(pd.read_csv(EXPORTS / name, dtype=str)).to_csv(tmp_path / name, index=False)
        else:
            edit(tasks := json.loads((EXPORTS / name).read_bytes()))
            (tmp_path / name).write_text(json.dumps(tasks))
        return tmp_path / name

    return change


@pytest.mark.parametrize("name", ["export.json", "export.min.json", "export.csv", "export.tsv"])
def test_real_exports(name):
    assert labels_in(EXPORTS / name) == WANT
    with pytest.raises(DuFPError, match="pool of 40 inputs"):
        read_labels(EXPORTS / name, ranked()[0])


@pytest.mark.parametrize(
    "edit",
    [
        lambda table: table.assign(label=""),  # A CSV sheet was imported as the tasks.
        lambda table: table.assign(label="").rename(columns=lambda name: name.replace("_", " ").title()),
        lambda table: table.rename(columns={"choice": "kind"}).rename(columns=lambda name: name.replace("_", "")),
        lambda table: table.assign(label="007", source="web"),
        lambda table: table.rename(columns={"choice": "sentiment"}),
        lambda table: table.rename(columns={"choice": "label"}).assign(_data_label="007"),
        lambda table: table.drop(columns=["input_id", "pool"]),
        lambda table: table.assign(id=table["input_id"]).drop(columns=["input_id", "index"]),
    ],
)
def test_csv_exports_of_other_projects(changed, edit):
    assert labels_in(changed(edit, "export.csv")) == WANT


def test_one_file_for_each_task(tmp_path):
    for task in json.loads((EXPORTS / "export.json").read_bytes())[:4]:
        (tmp_path / str(task["id"])).write_text(json.dumps(task, indent=2))
    assert labels_in(sorted(tmp_path.iterdir())) == WANT


def answer(tasks):
    return tasks[0]["annotations"][0]["result"][0]


@pytest.mark.parametrize(
    ("edit", "name", "message"),
    [
        (lambda t: t[0]["annotations"].extend(t[1]["annotations"]), "export.json", "entry 1: input 5 has two labels"),
        (lambda t: answer(t)["value"]["choices"].append("007"), "export.json", "entry 1: the label .*007.* is not a"),
        (lambda t: answer(t).update(type="rectanglelabels", value={}), "export.json", "marks regions"),
        (lambda t: t.append("text"), "export.json", "not a Label Studio export"),
        (lambda t: t.drop(columns=["index", "input_id"]), "export.csv", "Label Studio's own number"),
        (lambda t: t.rename(columns={"choice": "a"}).assign(b="x"), "export.csv", r"any of \['a', 'b'\]"),
    ],
)
def test_what_is_unclear_is_refused(changed, edit, name, message):
    with pytest.raises(DuFPError, match=message):
        labels_in(changed(edit, name))


def test_an_annotation_with_no_class_is_told(changed):
    with pytest.warns(DuFPWarning, match="1 of the annotations have no class in `choice`"):
        assert len(labels_in(changed(lambda tasks: answer(tasks).update(from_name="another")))) == 3


def test_pre_annotations_are_no_labels(changed, tmp_path):
    with pytest.warns(DuFPWarning, match="no labels yet"):
        assert not labels_in(changed(lambda tasks: [task.update(annotations=[]) for task in tasks]))
    write_sheet(RANKING, tmp_path / "tasks.json")
    with pytest.raises(DuFPError, match="give the export"):
        labels_in(tmp_path / "tasks.json")


@pytest.mark.parametrize("shown", ["text", "image"])
def test_tasks_fit_their_config(tmp_path, shown):
    pool = [f"<i>{row}" for row in range(40)] if shown == "text" else np.arange(40, dtype="u1").repeat(25)
    write_sheet(RANKING, tmp_path / "tasks.json", 40, pool=pool if shown == "text" else pool.reshape(40, 5, 5))
    tasks, config = json.loads((tmp_path / "tasks.json").read_bytes()), ElementTree.parse(tmp_path / "tasks.xml")
    control = config.find("Choices")
    assert config.find(f"*[@name='{control.get('toName')}']").get("value") == f"${shown}"
    assert [choice.get("alias", choice.get("value")) for choice in control] == RANKING.class_names
    assert "$p" not in control[1].get("value")
    assert [task["data"]["index"] for task in tasks] == RANKING.order.tolist()
    for task in tasks:
        position, (result,) = task["data"]["index"], task["predictions"][0]["result"]
        assert (result["from_name"], result["to_name"]) == (control.get("name"), control.get("toName"))
        assert result["value"] == {"choices": [RANKING.class_names[RANKING.prediction[position]]]}
        if shown == "text":
            assert task["data"]["text"] == pool[position]
        else:
            picture = Image.open(io.BytesIO(base64.b64decode(task["data"]["image"].partition(",")[2])))
            assert picture.getextrema() == (position, position)


def test_addresses_of_pictures_stay_addresses(tmp_path):
    write_sheet(RANKING, tmp_path / "tasks.json", 1, pool=[f"s3://bucket/{row}.jpg" for row in range(40)])
    assert json.loads((tmp_path / "tasks.json").read_bytes())[0]["data"]["image"] == "s3://bucket/5.jpg"
