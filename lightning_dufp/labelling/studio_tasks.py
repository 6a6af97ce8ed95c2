"""Picks as Label Studio tasks, with the model's class as a pre-annotation, and a labelling config for them."""

import base64
import json
import re
from collections import Counter
from xml.etree import ElementTree

import numpy as np

from lightning_dufp import files
from lightning_dufp.errors import DuFPError
from lightning_dufp.kinds import STUDIO_MARK
from lightning_dufp.labelling.picks import Picks, Picture, encoded
from lightning_dufp.labelling.studio_export import CONTROL, ID
from lightning_dufp.tables.cells import tidy

_IMAGE_URL = re.compile(r"(https?://|s3://|gs://|azure-blob://|/data/)\S+\.(png|jpe?g|gif|bmp|webp)(\?\S*)?", re.I)
_NOT_XML = re.compile(r"[\x00-\x1f\ufffe\uffff]")
_LEAST, _MOST = 256, 1024  # Pixels.
_FILTER_FROM = 20  # Classes.


def config_path(tasks: files.PathLike) -> files.Place:
    return files.join(files.parent(tasks), f"{files.name_of(tasks).rpartition('.')[0]}.xml")


def write_tasks(picks: Picks, path: files.PathLike) -> None:
    choices = [tidy(_NOT_XML.sub(" ", str(name))) for name in picks.classes()]
    if unusable := [name for name, count in Counter(choices).items() if count > 1 or not name]:
        raise DuFPError(f"Label Studio needs a name of its own for each class, and {unusable[0]!r} is not one.")
    table = {ID if name == "id" else name: values for name, values in picks.columns().items()}
    rows = range(len(picks.positions))
    # A browser rounds large whole numbers.
    data = [{k: v[row] if k in ("rank", "index") else str(v[row]) for k, v in table.items()} for row in rows]
    images = _images(picks)
    tasks = []
    for row, (fields, position) in enumerate(zip(data, picks.positions.tolist(), strict=True)):
        fields["text"] = fields.get("text") or f"Input {fields.get(ID, position)}"
        task: dict[str, object] = {"data": fields | ({"image": images[row]} if images else {})}
        if not picks.blind and (number := int(picks.ranking.prediction[position])) >= 0:
            task["predictions"] = [_prediction(picks, position, choices[number], "image" if images else "text")]
        tasks.append(json.dumps(task))
    with files.atomic_path(config_path(path)) as scratch:
        scratch.write_text(_config(choices, bool(images)), encoding="utf-8")
    with files.atomic_path(path) as scratch:
        scratch.write_text("[\n" + ",\n".join(tasks) + "\n]\n", encoding="utf-8")


def _images(picks: Picks) -> list[str]:
    """Pictures go inside the tasks, so that Label Studio needs no storage for them. Addresses stay as they are."""
    if picks.texts and all(map(_IMAGE_URL.fullmatch, picks.texts)):
        return list(picks.texts)
    blank: Picture = np.full((1, _LEAST), 255, np.uint8)
    stored = [encoded(blank if picture is None else picture, _LEAST, _MOST) for picture in picks.pictures or []]
    return [f"data:{kind};base64,{base64.b64encode(data).decode()}" for kind, data in stored]


def _prediction(picks: Picks, position: int, choice: str, shown: str) -> dict[str, object]:
    result = {"from_name": CONTROL, "to_name": shown, "type": "choices", "value": {"choices": [choice]}}
    confidence = picks.ranking.confidence
    score = {} if confidence is None or np.isnan(confidence[position]) else {"score": float(confidence[position])}
    return {"model_version": "lightning-dufp", **score, "result": [result]}


def _config(choices: list[str], has_images: bool) -> str:
    view, add = ElementTree.Element("View"), ElementTree.SubElement
    if has_images:
        add(view, "Image", name="image", value="$image", maxWidth="400px")
    add(view, "Text", name="text", value="$text")
    if len(choices) >= _FILTER_FROM:
        add(view, "Filter", name="filter", toName=CONTROL, minlength="0", placeholder="Type to find a class")
    shown = "image" if has_images else "text"
    control = add(view, "Choices", name=CONTROL, toName=shown, choice="single-radio", showInline="true")
    for name in choices:
        # Label Studio takes "$word" for a field of the task. An invisible joiner parts them, and the alias is stored.
        add(control, "Choice", {"value": name.replace("$", "$\u2060")} | ({"alias": name} if "$" in name else {}))
    ElementTree.indent(view)
    return f"{STUDIO_MARK}\n{ElementTree.tostring(view, encoding='unicode')}\n"
