"""``lightning-dufp report``."""

from argparse import ArgumentParser, Namespace

from lightning_dufp.cli.arguments import count_or_fraction


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("ranking", metavar="RANKING", help="a ranking's .csv or .parquet file")
    add("--pool", metavar="LIST", help="the pool's texts, image paths or images")
    add("--reference", metavar="LIST", help="the same for the bank's data, to show the nearest examples")
    add("--labels", nargs="+", action="extend", metavar="SHEET", help="labelled sheets")
    add("-n", type=count_or_fraction, default=48, help="how many suspects to show (default: 48)")
    add("-o", "--output", default="report.html", help="default: report.html")


def run(arguments: Namespace) -> None:
    from lightning_dufp.cli import commands

    commands.report(arguments)
