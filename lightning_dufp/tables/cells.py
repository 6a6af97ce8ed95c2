"""Single cells: text kept from turning into formulas, numbers or dates, and numbers as people write them."""

import re
import unicodedata
from decimal import Decimal

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
_WOULD_CHANGE = re.compile(
    rf"""[=+\-@'#\s].* | .*\s | true | false
    | [$€£(.,]* \d [\d\s.,:/\-%)$€£]* (?: e[+-]?\d+ | [ap]m | t[\d:.]+z? )?
    | (?: \d+[\s\-/]? )? {_MONTH} (?: [\s\-/,]* \d+ )+ | \d+[\s\-/]? {_MONTH}""",
    re.IGNORECASE | re.VERBOSE | re.DOTALL,
)
EXACT_INTEGERS = 10**15  # Spreadsheets keep 15 digits.
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\ufeff\u200e\u200f\u2060"))
_DECIMAL = re.compile(r"[+-]?\d{1,30}(?:[.,]\d*)?(?:e[+-]?\d{1,2})?", re.IGNORECASE)
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[., '\u2019]\d{3}){1,9}(?:[.,]0{1,2})?")


def protect(value: int | str) -> str:
    """Put an apostrophe before text that a spreadsheet would change."""
    if isinstance(value, int):
        return str(value) if abs(value) < EXACT_INTEGERS else f"'{value}"
    return f"'{value}" if _WOULD_CHANGE.fullmatch(value) else value


def unprotect(cell: str) -> str:
    return cell.removeprefix("'")


def tidy(text: str) -> str:
    """Remove the differences that nobody can see."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def folded(text: str) -> str:
    return tidy(text).casefold()


def squeezed(name: str) -> str:
    """One spelling for `lead_time`, `Lead Time` and `leadTime`."""
    return re.sub(r"[ _.-]", "", folded(name))


def bare_number(cell: str) -> str:
    """A number's cell without what keeps it as text, and with a plain minus."""
    text = unprotect(tidy(cell)).replace("\u2212", "-")
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def whole_numbers(cell: str) -> list[int]:
    """Every whole number that a cell could mean: 3, 3.0 and 3,0 give one, but 3.000 gives two."""
    text, found = bare_number(cell), set()
    if _DECIMAL.fullmatch(text) and (value := Decimal(text.replace(",", "."))) == value.to_integral_value():
        found.add(int(value))
    if _GROUPED.fullmatch(text):
        found.add(int(re.sub(r"\D", "", re.sub(r"[.,]0{1,2}$", "", text))))
    return sorted(found)


def as_number(text: str) -> str:
    """One spelling for each whole number. Other text is only folded."""
    numbers = whole_numbers(text)
    return str(numbers[0]) if len(numbers) == 1 else folded(text)
