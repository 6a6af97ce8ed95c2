"""``lightning-dufp demo``: the whole job on made-up digits, with no download."""

import logging
import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path
from tempfile import TemporaryFile

from lightning_dufp.errors import DuFPError, DuFPWarning
from lightning_dufp.reporting.console import command

_SEEDS = 2**32


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--out", default="runs/demo", metavar="FOLDER", help="for the logs (default: runs/demo)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="for other digits and weights (default: 0)")


def run(arguments: Namespace) -> None:
    if not 0 <= arguments.seed < _SEEDS:
        raise DuFPError(f"--seed must be a number from 0 to {_SEEDS - 1}, not {arguments.seed}.")
    out = _writable(arguments.out)
    print("Loading PyTorch Lightning.", flush=True)
    from lightning_dufp.demo.story import train_and_rank

    # Lightning's advice on workers, GPUs and services would bury the few lines that matter here.
    logging.disable(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning")
            warnings.simplefilter("default", DuFPWarning)
            warnings.filterwarnings("ignore", "The pool has drifted")  # The summary says so.
            folder = train_and_rank(out, arguments.seed)
    finally:
        logging.disable(logging.NOTSET)
    print(
        "\nTo see the suspects, and label them with one key each:\n"
        f"  {command('lightning-dufp', 'label', folder)}\n"
        "To see how early the faults come:\n"
        f"  {command('tensorboard', '--logdir', out)}"
    )


def _writable(folder: str) -> Path:
    path = Path(folder).expanduser()
    if "://" in str(folder):
        raise DuFPError(f"The demo writes to a local folder, and {folder} is a URL. Give another with --out.")
    try:
        path.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=path).close()
    except OSError as error:
        raise DuFPError(
            f"The demo cannot write to {path} ({error.strerror}). Give another folder with --out."
        ) from None
    return path
