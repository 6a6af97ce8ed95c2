"""``lightning-dufp copy-back``: upload the labels of a run in a cloud folder."""

from argparse import ArgumentParser, Namespace

from lightning_dufp import files
from lightning_dufp.cli.arguments import add_run


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)


def run(arguments: Namespace) -> None:
    from lightning_dufp.cli.runs import open_session

    target = open_session(arguments).copy_back()
    if files.is_remote(target):
        print(f"Uploaded the labels to {target}.")
    else:
        print(f"There is nothing to upload: a run on a local disk keeps its labels in {target}.")
