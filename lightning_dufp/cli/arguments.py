"""Arguments that several commands share."""

from argparse import ArgumentParser

RANKERS = ("DuFP", "FusedDuFP", "DeepGini", "MaxP", "Margin", "Entropy", "NNS", "DATIS")
ARRAYS = "An ARRAY is a .npy, .npz or .safetensors file; write FILE:KEY to pick one of several arrays."
LISTS = "A LIST is a text file with one entry a line, a .json list, or a .npy array."


def count_or_fraction(text: str) -> float:
    if text.endswith("%"):
        return float(text[:-1]) / 100
    return int(text) if text.isdigit() else float(text)


def add_run(parser: ArgumentParser) -> None:
    """Add ``folder`` and ``dataloader_idx``, the arguments of ``Review.open``."""
    parser.add_argument("folder", metavar="RUN", help="a run's folder, such as lightning_logs/version_0/dufp")
    parser.add_argument(
        "--dataloader-idx", type=int, default=0, metavar="N", help="which of several predicted pools (default: 0)"
    )


def add_pool(parser: ArgumentParser) -> None:
    """Add ``pool`` and ``reference``, which ``inputs.read_pool`` reads."""
    parser.epilog = LISTS
    parser.add_argument("--pool", metavar="LIST", help="the pool's texts, image paths or images")
    parser.add_argument(
        "--reference", metavar="LIST", help="the same for the bank's data, to show the nearest examples"
    )
