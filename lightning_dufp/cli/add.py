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
    add(
        "--class",
        dest="classes",
        action="append",
        metavar="OLD=NEW",
        help="what a class of the stored or copied labels is called now; OLD= if the model lacks it",
    )
    add("--replace", action="store_true", help="let a sheet bring back labels that have been corrected since")
    add_force(parser)


def run(arguments: Namespace) -> None:
    from lightning_dufp.cli.runs import open_session

    copying = bool(arguments.source or arguments.from_pool or arguments.classes)
    if bool(arguments.sheets) == copying:
        raise DuFPError("Give either the sheets to add, or --from and another run's folder, or --class.")
    session = open_session(arguments, quiet=copying)
    if copying:
        renames = dict(_rename(text, session) for text in arguments.classes or ())
        count = session.carry_over(arguments.source, arguments.from_pool, arguments.force, renames)
        print(f"Copied {counted(count, 'label')}.")
    else:
        _add_sheets(session, arguments.sheets, arguments.force, arguments.replace)
    progress = session.progress()
    print(f"The run now has {counted(progress.labelled, 'label')}, with {counted(progress.faults, 'fault')}.")
    if progress.estimate is not None:
        print(progress.estimate)
    if files.is_remote(arguments.folder):
        print(f"To upload them, run: {command_line('copy-back', arguments)}")


def _rename(text: str, session: "Session") -> tuple[str, int | str | None]:
    old, sign, new = text.rpartition("=")
    if not sign:
        raise DuFPError(f"--class takes an earlier name and today's, as in --class 'tee=T-shirt', not {text!r}.")
    return old, int(new) if new.isdecimal() and not session.ranking.class_names else new or None


def _add_sheets(session: "Session", sheets: list[str], force: bool, replace: bool) -> None:
    from lightning_dufp.labelling.matching import match_sheets

    given, before, name = match_sheets(sheets, session.ranking, force), session.labels, session.ranking.class_name
    new = {position for position in given if before[position] < 0}
    differing = [position for position, label in given.items() if before[position] not in (-1, label)]
    # A sheet that is added again, with more rows filled in, must not undo the corrections made meanwhile.
    earlier = {entry[:2] for entry in session.history()} if differing and not replace else set()
    stale = [position for position in differing if (position, given[position]) in earlier]
    changed = [position for position in differing if (position, given[position]) not in earlier]
    is_draw = bool(new) and new <= set(session.drawn.tolist())
    session.put(
        {p: label for p, label in given.items() if (p, label) not in earlier or p in new},
        "draw" if is_draw else "sheet",
    )
    print(f"Added {counted(len(new), 'label')}.")
    if same := len(given) - len(new) - len(differing):
        print(f"Passed over {counted(same, 'label')} that the run had stored before.")
    if stale:
        print(
            f"Kept {counted(len(stale), 'later correction')}, such as that of input {stale[0]} from "
            f"{name(given[stale[0]])!r} to {name(before[stale[0]])!r}. To take the sheet's labels, pass --replace."
        )
    if changed:
        first = changed[0]
        print(
            f"Changed {counted(len(changed), 'label')}, such as that of input {first} from {name(before[first])!r} to "
            f"{name(given[first])!r}. The earlier ones stay in the history."
        )
