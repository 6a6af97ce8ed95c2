"""Users' text in CSV cells, kept from turning into formulas, numbers or dates in a spreadsheet."""

import re

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_WOULD_CHANGE = re.compile(
    rf"""[=+\-@'#\s].* | .*\s | true | false
    | [$€£(.,]* \d [\d\s.,:/\-%)$€£]* (?: e[+-]?\d+ | [ap]m | t[\d:.]+z? )?
    | (?: \d+[\s\-/]? )? {_MONTH} (?: [\s\-/,]* \d+ )+ | \d+[\s\-/]? {_MONTH}""",
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)
_EXACT_INTEGERS = 10**15  # Spreadsheets keep 15 digits.


def protect(value: int | str) -> str:
    """Put an apostrophe before text that a spreadsheet would change."""
    if isinstance(value, int):
        return str(value) if abs(value) < _EXACT_INTEGERS else f"'{value}"
    return f"'{value}" if _WOULD_CHANGE.fullmatch(value) else value


def unprotect(cell: str) -> str:
    return cell.removeprefix("'")
