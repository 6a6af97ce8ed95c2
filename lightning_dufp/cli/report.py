"""``lightning-dufp report``: an HTML page of the top suspects."""

from argparse import ArgumentParser, Namespace

from lightning_dufp.cli.arguments import add_force, add_pool, add_run, count_or_fraction
from lightning_dufp.cli.output import require_not_among


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    add_pool(parser)
    add = parser.add_argument
    add("--labels", nargs="+", action="extend", metavar="SHEET", help="filled sheets, to count without storing them")
    add("-n", type=count_or_fraction, default=48, help="how many suspects to show (default: 48)")
    add("-o", "--output", default="report.html", help="default: report.html")
    add_force(parser)


def run(arguments: Namespace) -> None:
    from lightning_dufp.cli.inputs import read_pool
    from lightning_dufp.cli.runs import open_previews, require_one_pool, with_sheets
    from lightning_dufp.kinds import Kind, require_replaceable

    output, sheets = arguments.output, arguments.labels or []
    require_not_among(output, [arguments.folder, arguments.pool, arguments.reference, *sheets])
    require_replaceable(output, Kind.REPORT)
    require_one_pool(arguments)

    import torch

    from lightning_dufp import Review
    from lightning_dufp.reporting.page import write_page
    from lightning_dufp.reporting.previews import SIDE
    from lightning_dufp.reporting.results import Results

    review = Review.open(arguments.folder, arguments.dataloader_idx)
    labels, ranking = torch.from_numpy(with_sheets(review._session, sheets, arguments.force)), review.ranking
    previews = open_previews(arguments, ranking.table, *read_pool(arguments, ranking), SIDE)
    # The review's progress and next picks know nothing of labels that are only in sheets.
    learnt = review if labels.equal(review.labels) else None
    write_page(Results({ranking.ranker: ranking}, labels), output, *previews, arguments.n, learnt)
    print(f"Wrote {output}.")
