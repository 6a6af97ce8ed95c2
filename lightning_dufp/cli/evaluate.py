"""``lightning-dufp evaluate``: what the labels show."""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from lightning_dufp import files
from lightning_dufp.cli.arguments import add_force, add_json, add_run
from lightning_dufp.cli.output import print_json

if TYPE_CHECKING:
    from lightning_dufp.ranking.table import RankingTable

_PAIRS_SHOWN = 5


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    parser.add_argument("labels", nargs="*", metavar="SHEET", help="filled sheets, or Label Studio exports")
    add_json(parser)
    add_force(parser)


def run(arguments: Namespace) -> None:
    from lightning_dufp.cli.runs import open_session, with_sheets

    session = open_session(arguments)
    labels, estimate = with_sheets(session, arguments.labels, arguments.force), session.progress().estimate
    found = (ranking := session.ranking).evaluate(labels)
    if arguments.json:
        bare = estimate is None and files.is_file(arguments.folder)  # Scripts know this form, from a ranking's file.
        print_json(found if bare else found | {"estimate": estimate and estimate.to_dict()})
    else:
        print("\n".join([*_lines(found, ranking), *([str(estimate)] if estimate else [])]))


def _lines(found: dict[str, Any], ranking: "RankingTable") -> Iterator[str]:
    from lightning_dufp.ranking.curve import PAPER_BUDGETS

    yield f"Labelled: {found['labelled']:,} of {found['inputs']:,}"
    yield f"Faults found: {found['faults']:,}" + (f" (hit rate {found['hit_rate']:.1%})" if found["labelled"] else "")
    for pair in found["confused_pairs"][:_PAIRS_SHOWN]:
        truth, predicted = (ranking.class_name(pair[side]) or "nothing" for side in ("label", "prediction"))
        yield f"  {pair['count']:,} x {truth} predicted as {predicted}"
    if "apfd" not in found:
        yield "The order can be scored (APFD and TRC) once every input has a label."
    elif found["faults"]:
        yield f"APFD: {found['apfd']:.4f} (ceiling {found['apfd_ceiling']:.4f})"
        yield "  That is the average percentage of faults detected. A random order scores 0.5."
        yield "TRC: " + ", ".join(f"{found[f'trc_{share}pct']:.3f} at {share} %" for share in PAPER_BUDGETS)
        yield "  That is test relative coverage: the faults in that share of the order, over the most it could hold."
