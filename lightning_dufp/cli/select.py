"""``lightning-dufp select``."""

from argparse import ArgumentParser, Namespace

from lightning_dufp.cli.arguments import count_or_fraction


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("ranking", metavar="RANKING", help="a ranking's .csv or .parquet file")
    add("-n", type=count_or_fraction, default=100, help="a count, or a share such as 5%% (default: 100)")
    add("--labelled", nargs="+", action="extend", metavar="SHEET", help="skip the inputs that these sheets label")
    add("--texts", metavar="LIST", help="the pool's texts, to show in the sheet")
    add("--varied", metavar="ARRAY", help="the pool's features, to pass over near-duplicates")
    add("-o", "--output", default="sheet.csv", help=".csv or .xlsx (default: sheet.csv)")


def run(arguments: Namespace) -> None:
    from lightning_dufp.cli import commands

    commands.select(arguments)
