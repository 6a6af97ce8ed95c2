"""Writes examples/tutorial.ipynb from docs/tutorial.md, so that the two cannot differ."""

import json
import re
from pathlib import Path

ROOT = Path(__file__).parent.parent


def notebook(page: str) -> dict[str, object]:
    """Each Python block becomes a code cell, and all between them a text cell."""
    cells: list[dict[str, object]] = []
    for number, part in enumerate(re.split(r"```python\n(.*?)```", page, flags=re.DOTALL)):
        if number % 2:
            cell = {"cell_type": "code", "execution_count": None, "outputs": []}
        else:
            cell, part = {"cell_type": "markdown"}, re.sub(r"\]\((?!https?:)", "](../docs/", part)
        cells.append(cell | {"id": f"cell-{number}", "metadata": {}, "source": part.strip().splitlines(keepends=True)})
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    metadata = {"kernelspec": kernel, "language_info": {"name": "python"}}
    return {"cells": cells, "metadata": metadata, "nbformat": 4, "nbformat_minor": 5}


if __name__ == "__main__":
    made = notebook((ROOT / "docs/tutorial.md").read_text(encoding="utf-8"))
    (ROOT / "examples/tutorial.ipynb").write_text(json.dumps(made, indent=1) + "\n", encoding="utf-8")
