"""Rankings of made-up pools by made-up models, and a person who fills in sheets."""

import csv
import io

import numpy as np
import torch

from lightning_dufp import Ranking, files

NAMES = ["ant", "bée", "cat", "dog"]


def ranked(pool=0, model=0, size=400, classes=4, by_class=False, **fields):
    """Return a ranking and the true labels. All models find much the same inputs of a pool hard."""
    inputs, weights = np.random.default_rng(pool), np.random.default_rng([pool, model, 1])
    truth = np.arange(size) * classes // size if by_class else inputs.integers(classes, size=size)
    logits = 2.5 * np.eye(classes)[truth] + inputs.normal(size=(size, classes))
    chances, best = torch.from_numpy(logits + 0.4 * weights.normal(size=logits.shape)).softmax(1).topk(2)
    fields = {"classes": classes, "class_names": NAMES[:classes], "confidence": chances[:, 0]} | fields
    return Ranking(score=1 - chances[:, 0], prediction=best[:, 0], rival=best[:, 1], **fields), truth


def rows_of(path):
    return list(csv.DictReader(io.StringIO(files.read_bytes(path).decode("utf-8-sig"), newline="")))


def fill(path, truth, first=None, without=()):
    """Label the first rows of a CSV sheet, drop some columns, and return all the rows' positions."""
    rows = rows_of(path)
    for row in rows[:first]:
        row["label"] = NAMES[truth[int(row["index"])]]
    with files.atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, [name for name in rows[0] if name not in without], extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)
    return [int(row["index"]) for row in rows]
