"""``lightning-dufp rank``."""

from argparse import ArgumentParser, Namespace

from lightning_dufp.cli.arguments import RANKERS


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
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


def run(arguments: Namespace) -> None:
    from lightning_dufp.cli import commands

    commands.rank(arguments)
