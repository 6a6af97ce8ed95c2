"""``lightning-dufp report``: an HTML page of the top suspects."""

from argparse import ArgumentParser, Namespace

from lightning_dufp.cli.arguments import add_force, add_pool, add_run, count_or_fraction
from lightning_dufp.cli.output import command_line, require_not_among
from lightning_dufp.errors import DuFPError


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser, or_ranking=True)
    add_pool(parser)
    add = parser.add_argument
    add("--labels", nargs="+", action="extend", metavar="SHEET", help="filled sheets, for a ranking's file alone")
    add("-n", type=count_or_fraction, default=48, help="how many suspects to show (default: 48)")
    add("-o", "--output", default="report.html", help="default: report.html")
    add_force(parser)


def run(arguments: Namespace) -> None:
    from lightning_dufp.cli.inputs import read_pool
    from lightning_dufp.cli.runs import is_run, open_previews, open_ranking
    from lightning_dufp.kinds import Kind, require_replaceable

    output, sheets = arguments.output, arguments.labels or []
    require_not_among(output, [arguments.folder, arguments.pool, arguments.reference, *sheets])
    require_replaceable(output, Kind.REPORT)
    if is_run(arguments) and sheets:
        adding = command_line("add", arguments, *sheets)
        raise DuFPError(f"A run's report shows the run's own labels. Leave out --labels, and first run: {adding}")

    from lightning_dufp import Ranking, Review, read_labels
    from lightning_dufp.reporting.page import write_page
    from lightning_dufp.reporting.previews import SIDE
    from lightning_dufp.reporting.results import Results

    review = Review.open(arguments.folder, arguments.dataloader_idx) if is_run(arguments) else None
    if review is not None:
        ranking, labels = review.ranking, review.labels
    else:
        ranking = Ranking.from_table(open_ranking(arguments))
        labels = read_labels(sheets, ranking, force=arguments.force)
    previews = open_previews(arguments, ranking.table, *read_pool(arguments, ranking), SIDE)
    results = Results({ranking.ranker: ranking}, labels if review is not None or sheets else None)
    write_page(results, output, *previews, arguments.n, review)
    print(f"Wrote {output}.")
