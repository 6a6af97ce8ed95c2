"""``lightning-dufp estimate``: the pool's faults and accuracy, from a labelled random draw."""

from argparse import ArgumentParser, Namespace

from lightning_dufp.cli.arguments import add_json, add_run
from lightning_dufp.cli.output import command_line, print_json
from lightning_dufp.errors import DuFPError


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    add_json(parser)


def run(arguments: Namespace) -> None:
    from lightning_dufp.cli.runs import open_session

    progress = open_session(arguments).progress()
    if progress.estimate is None:
        draw = command_line("select", arguments, "--random", "-n", "200", "-o", "draw.csv")
        raise DuFPError(f"{progress.note} For a sheet of a random draw, run: {draw}")
    if arguments.json:
        print_json(progress.estimate.to_dict())
    else:
        print(progress.estimate)
