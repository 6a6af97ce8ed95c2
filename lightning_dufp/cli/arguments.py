"""Arguments that several commands share."""

from argparse import ArgumentParser, ArgumentTypeError
from contextlib import suppress

ARRAYS = "An ARRAY is a .npy, .npz or .safetensors file; write FILE:KEY to pick one of several arrays."
LISTS = (
    "A LIST is a text file with one entry a line, a .json or .jsonl list, a .npy array, or a table "
    "(FILE.csv:COLUMN, also .tsv and .xlsx). Any path may be a URL, such as s3://bucket/run."
)


def count_or_fraction(text: str) -> float:
    if text.isdecimal():
        return int(text)
    with suppress(ValueError):
        if 0 < (share := float(text[:-1]) / 100 if text.endswith("%") else float(text)) <= 1:
            return share
    raise ArgumentTypeError(f"give a count, such as 50, or a share up to 100%, such as 5%, not {text}")


def add_run(parser: ArgumentParser) -> None:
    """Add ``folder`` and ``dataloader_idx``, the arguments of ``Review.open``."""
    about = "a run's folder, such as lightning_logs/version_0/dufp, or a ranking's file, with the labels beside it"
    parser.add_argument("folder", metavar="RUN", help=about)
    parser.add_argument(
        "--dataloader-idx", type=int, default=0, metavar="N", help="which of several predicted pools (default: 0)"
    )


def add_pool(parser: ArgumentParser, reference: bool = True) -> None:
    """Add ``pool`` and ``reference``, which ``inputs.read_pool`` reads."""
    parser.epilog = LISTS
    add = parser.add_argument
    add("--pool", metavar="LIST", help="the pool's texts, image paths or images (default: the run's stored previews)")
    if reference:
        add("--reference", metavar="LIST", help="the same for the bank's data, to show the nearest examples")
    else:
        parser.set_defaults(reference=None)


def add_force(parser: ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="take your word that the labels are of this very pool")


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print JSON")
