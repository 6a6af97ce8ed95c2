"""``lightning-dufp select``: the next inputs to label, as a sheet or as Label Studio tasks."""

from argparse import ArgumentParser, Namespace
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

from lightning_dufp import files
from lightning_dufp.cli.arguments import ARRAYS, LISTS, add_force, add_pool, add_run, count_or_fraction
from lightning_dufp.cli.output import command_line, require_not_among
from lightning_dufp.errors import DuFPError
from lightning_dufp.reporting.console import counted

if TYPE_CHECKING:
    from lightning_dufp.labelling.picks import Picks
    from lightning_dufp.ranking.table import Ints
    from lightning_dufp.review.session import Session


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    add = parser.add_argument
    add("-n", type=count_or_fraction, default=100, help="a count, or a share such as 5%% (default: 100)")
    add("-o", "--output", default="sheet.csv", help=".csv, .xlsx, or .json for Label Studio (default: sheet.csv)")
    add("--random", action="store_true", help="draw at random, for `estimate`, with the predictions hidden")
    add("--seed", type=int, help="the seed of --random")
    add_pool(parser, reference=False)
    add("--texts", metavar="LIST", help="the pool's texts, to show in the sheet")
    add("--labelled", nargs="+", action="extend", metavar="SHEET", help="skip the inputs that these sheets label")
    add("--varied", metavar="ARRAY", help="the pool's features, to pass over near-duplicates")
    add_force(parser)
    parser.epilog = f"{ARRAYS} {LISTS}"


def run(arguments: Namespace) -> None:
    import numpy as np

    from lightning_dufp.cli.inputs import read_array, read_list, read_pool
    from lightning_dufp.cli.runs import open_previews, open_session
    from lightning_dufp.labelling.matching import match_sheets
    from lightning_dufp.labelling.writing import PICTURE_SIDE, next_positions, require_writable, write_picks

    if arguments.random and (arguments.labelled or arguments.varied):
        raise DuFPError("A random draw takes no --labelled or --varied. Put earlier sheets in the run with `add`.")
    if arguments.n == 0:
        raise DuFPError("A sheet needs at least one input. Give -n 1 or more.")
    if arguments.seed is not None and not arguments.random:
        raise DuFPError("--seed belongs to --random. Give both, or neither.")
    output, sheets = arguments.output, arguments.labelled or []
    require_not_among(output, [arguments.folder, arguments.pool, arguments.texts, arguments.varied, *sheets])
    require_writable(output)
    ranking = (session := open_session(arguments)).ranking
    pool, _ = read_pool(arguments, ranking)
    texts = read_list(arguments.texts, "texts", len(ranking.score), ids=ranking.ids) if arguments.texts else None
    if texts is not None:
        open_previews(arguments, ranking, texts, None, PICTURE_SIDE)  # This checks their order.
    if texts is None and files.suffix_of(output) == ".csv" and pool is not None and len(pool):
        texts = pool if isinstance(pool[0], str) else None  # In place of a picture, a CSV file can show its path.
    previews, _ = open_previews(arguments, ranking, pool, None, PICTURE_SIDE)

    if arguments.random:
        with _draw(session, arguments.n, arguments.seed) as positions:
            picks = write_picks(ranking, positions, output, texts, previews, blind=True)
    else:
        done = np.array(list(match_sheets(sheets, ranking, arguments.force)), np.int64)
        varied = read_array(arguments.varied, "features") if arguments.varied else None
        positions = next_positions(ranking, session.next(1.0), done, arguments.n, varied)
        picks = write_picks(ranking, positions, output, texts, previews)
    print("\n".join(_next_steps(arguments, picks)))


def _draw(session: "Session", n: float, seed: int | None) -> AbstractContextManager["Ints"]:
    """Drawn inputs that still wait come first: to draw anew and leave them would weaken the estimate."""
    from lightning_dufp.ranking.curve import budget_count

    count, waiting = budget_count(n, len(session.ranking)), session.pending
    if len(waiting):
        print(f"An earlier draw has {counted(len(waiting), 'input')} with no label yet. Those come before a new one.")
        return nullcontext(waiting[:count])
    return session.drawing(count, seed)


def _next_steps(arguments: Namespace, picks: "Picks") -> list[str]:
    from lightning_dufp.labelling.studio_tasks import config_path

    output, suffix = arguments.output, files.suffix_of(arguments.output)
    wrote = f"Wrote {counted(len(picks.positions), 'input')} to {output}."
    if not len(picks.positions):
        return [f"{wrote} {'Every input has a label already' if len(picks.ranking) else 'The ranking has no rows'}."]
    if suffix == ".json":
        lines = [
            f"{wrote} In Label Studio, create a project with the labelling config in {config_path(output)}, import "
            f"{output}, label the tasks, and export them as JSON or CSV."
        ]
    else:
        how = " from the top down, and leave none out" if picks.blind else ', or write "skip" where you cannot tell'
        lines = [f"{wrote} Fill in its `label` column{how}."]
    if picks.pictures and suffix == ".csv":
        lines.append("A CSV file cannot show the pictures. To see them, give -o a name that ends in .xlsx.")
    filled = "export.json" if suffix == ".json" else output
    return [*lines, f"Then run: {command_line('add', arguments, filled)}"]
