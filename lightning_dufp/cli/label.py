"""``lightning-dufp label``: the labelling page of a run's folder."""

from argparse import ArgumentParser, Namespace

from lightning_dufp import files
from lightning_dufp.cli.arguments import add_pool, add_run


def add_arguments(parser: ArgumentParser) -> None:
    add_run(parser)
    add_pool(parser)
    parser.add_argument("--port", type=int, default=0, metavar="N", help="default: 0, which takes a free port")
    parser.add_argument("--no-browser", action="store_true", help="print the address, but do not open it")


def run(arguments: Namespace) -> None:
    from lightning_dufp.cli.inputs import read_pool
    from lightning_dufp.cli.runs import open_session
    from lightning_dufp.labelling.page import serve

    review, folder = open_session(arguments), arguments.folder
    pool, reference = read_pool(arguments, review.ranking)
    with serve(review, pool, reference=reference, port=arguments.port, browser=not arguments.no_browser) as server:
        print(f"Each label is saved at once, in {review.store_path}. Press Ctrl-C to stop.", flush=True)
        server.wait()
    progress = review.progress()
    print(f"\nLabelled: {progress.labelled:,} of {progress.inputs:,}. Faults found: {progress.faults:,}.")
    if files.is_remote(folder):
        print(f"The labels are on this machine alone. To upload them: lightning-dufp copy-back {folder}")
