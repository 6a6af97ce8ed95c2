"""``lightning-dufp add``: labels from sheets, or from another run, into a run's store."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from lightning_dufp import files
from lightning_dufp.cli.arguments import add_force, add_run
from lightning_dufp.cli.output import command_line
from lightning_dufp.errors import DuFPError
from lightning_dufp.reporting.console import counted

if TYPE_CHECKING:
    from lightning_dufp.review.session import Session


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    add = parser.add_argument
    add("sheets", nargs="*", metavar="SHEET", help="filled sheets, or Label Studio exports")
    add("--from", dest="source", metavar="OTHER_RUN", help="copy the labels that another run has for these inputs")
    add("--from-pool", metavar="NAME", help="which pool's labels to copy, if that run has those of several")
    add_force(parser)


def run(arguments: Namespace) -> None:
    from lightning_dufp.cli.runs import open_session

    if bool(arguments.sheets) == bool(arguments.source or arguments.from_pool):
        raise DuFPError("Give either the sheets to add, or --from and another run's folder.")
    session = open_session(arguments)
    if arguments.sheets:
        _add_sheets(session, arguments.sheets, arguments.force)
    else:
        print(f"Copied {counted(session.carry_over(arguments.source, arguments.from_pool, arguments.force), 'label')}.")
    progress = session.progress()
    print(f"The run now has {counted(progress.labelled, 'label')}, which show {counted(progress.faults, 'fault')}.")
    if progress.estimate is not None:
        print(progress.estimate)
    if files.is_remote(arguments.folder):
        print(f"To upload them, run: {command_line('copy-back', arguments)}")


def _add_sheets(session: "Session", sheets: list[str], force: bool) -> None:
    from lightning_dufp.labelling.matching import match_sheets

    given, before = match_sheets(sheets, session.ranking, force), session.labels
    new = {position for position in given if before[position] < 0}
    changed = [position for position, label in given.items() if before[position] not in (-1, label)]
    is_draw = bool(new) and new <= set(session.pending.tolist())
    session.add(list(given), list(given.values()), "draw" if is_draw else "sheet")
    print(f"Added {counted(len(new), 'label')}.")
    if same := len(given) - len(new) - len(changed):
        print(f"The run had {counted(same, 'label')} already.")
    if changed:
        name, first = session.ranking.class_name, changed[0]
        print(
            f"Changed {counted(len(changed), 'label')}, such as that of input {first} from {name(before[first])!r} to "
            f"{name(given[first])!r}. The earlier ones stay in the history."
        )
