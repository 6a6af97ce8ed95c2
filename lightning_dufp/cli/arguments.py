"""The command line's arguments."""

from argparse import ArgumentParser
from typing import Any

from lightning_dufp import __version__

RANKERS = ("DuFP", "FusedDuFP", "DeepGini", "MaxP", "Margin", "Entropy", "NNS", "DATIS")
_ARRAYS = "An ARRAY is a .npy, .npz or .safetensors file; write FILE:KEY to pick one of several arrays."
_LISTS = "A LIST is a text file with one entry a line, a .json list, or a .npy array."


def count_or_fraction(text: str) -> float:
    if text.endswith("%"):
        return float(text[:-1]) / 100
    return int(text) if text.isdigit() else float(text)


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(prog="lightning-dufp", description="Rank a classifier's likeliest faults, and label them.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, notes: str | None = None, reads_ranking: bool = True) -> Any:
        sub = commands.add_parser(name, help=purpose, description=purpose, epilog=notes, allow_abbrev=False)
        if reads_ranking:
            sub.add_argument("ranking", metavar="RANKING", help="a ranking's .csv or .parquet file")
        return sub.add_argument

    add = command("rank", "rank a pool from saved arrays, with no Trainer", f"{_ARRAYS} {_LISTS}", reads_ranking=False)
    add("--features", nargs="+", metavar="ARRAY", help="the pool's features; for FusedDuFP, then its earlier layers")
    add("--logits", required=True, metavar="ARRAY", help="the pool's logits, or its predicted classes")
    add("--bank", help="a saved bank, in place of the next two")
    add("--reference-features", nargs="+", metavar="ARRAY", help="features of labelled data, usually the training set")
    add("--reference-labels", metavar="ARRAY", help="its labels")
    add("--ranker", choices=RANKERS, default="DuFP", help="default: DuFP")
    add("--alpha", type=float, help="DuFP's alpha (default: the bank's, or 0.3)")
    add("--lam", type=float, help="DuFP's lambda (default: the bank's, or 0.2)")
    add("--backend", choices=("auto", "faiss", "torch"), help="default: auto")
    add("--ids", metavar="LIST", help="a name for each pool input")
    add("--class-names", metavar="LIST", help="a name for each class")
    add("--save-bank", metavar="FILE", help="also save the bank")
    add("-o", "--output", default="ranking.csv", help=".csv or .parquet (default: ranking.csv)")

    add = command("select", "write the next inputs to label to a sheet", f"{_ARRAYS} {_LISTS}")
    add("-n", type=count_or_fraction, default=100, help="a count, or a share such as 5%% (default: 100)")
    add("--labelled", nargs="+", action="extend", metavar="SHEET", help="skip the inputs that these sheets label")
    add("--texts", metavar="LIST", help="the pool's texts, to show in the sheet")
    add("--varied", metavar="ARRAY", help="the pool's features, to pass over near-duplicates")
    add("-o", "--output", default="sheet.csv", help=".csv or .xlsx (default: sheet.csv)")

    add = command("evaluate", "count the faults found; with every input labelled, give APFD and TRC")
    add("labels", nargs="+", metavar="LABELS", help="tables with a `label` column, and an `index` or `id` column")
    add("--json", action="store_true", help="print JSON")

    add = command("report", "write an HTML page of the top suspects", _LISTS)
    add("--pool", metavar="LIST", help="the pool's texts, image paths or images")
    add("--reference", metavar="LIST", help="the same for the bank's data, to show the nearest examples")
    add("--labels", nargs="+", action="extend", metavar="SHEET", help="labelled sheets")
    add("-n", type=count_or_fraction, default=48, help="how many suspects to show (default: 48)")
    add("-o", "--output", default="report.html", help="default: report.html")

    add = command("info", "describe a saved bank", reads_ranking=False)
    add("bank", metavar="BANK", help="a bank's .safetensors file")
    add("--json", action="store_true", help="print JSON")
    return parser
