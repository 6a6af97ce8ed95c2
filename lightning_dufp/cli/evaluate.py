"""``lightning-dufp evaluate``."""

from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("ranking", metavar="RANKING", help="a ranking's .csv or .parquet file")
    add("labels", nargs="+", metavar="LABELS", help="tables with a `label` column, and an `index` or `id` column")
    add("--json", action="store_true", help="print JSON")


def run(arguments: Namespace) -> None:
    from lightning_dufp.cli import commands

    commands.evaluate(arguments)
