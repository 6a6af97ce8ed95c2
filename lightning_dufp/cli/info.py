"""``lightning-dufp info``."""

from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("bank", metavar="BANK", help="a bank's .safetensors file")
    add("--json", action="store_true", help="print JSON")


def run(arguments: Namespace) -> None:
    from lightning_dufp.cli import commands

    commands.info(arguments)
