"""A data frame as a Markdown table."""

from typing import Any

import pandas as pd


def markdown(frame: pd.DataFrame, digits: int = 1) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, tuple):
            return " ".join(part for part in value if part)
        if pd.isna(value):
            return ""
        return f"{value:.{digits}f}" if isinstance(value, float) else f"{value:,}" if isinstance(value, int) else value

    rows = [["", *frame.columns], ["---", *["---:"] * frame.shape[1]], *frame.itertuples(name=None)]
    return "\n".join(f"| {' | '.join(map(cell, row))} |" for row in rows)
