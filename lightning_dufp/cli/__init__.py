"""The ``lightning-dufp`` command.

Each command is the module of its name here, with ``add_arguments(parser)`` and ``run(arguments)``, which may return an
exit status. Only the chosen one is imported, and it imports what is slow to load inside ``run``.
"""

import os
import sys
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from importlib import import_module

from lightning_dufp import __version__
from lightning_dufp.errors import DuFPError

COMMANDS = {
    "demo": "train a small model on made-up digits, and rank its likeliest faults; downloads nothing",
    "label": "label a run's suspects in the browser",
    "select": "write the next inputs to label to a sheet, or as Label Studio tasks",
    "add": "add the labels of filled sheets, of Label Studio exports or of another run to a run",
    "evaluate": "count the faults found; with every input labelled, score the order too",
    "estimate": "estimate the pool's faults and accuracy, with an interval, from a labelled random draw",
    "report": "write an HTML page of the top suspects",
    "rank": "rank a pool from saved arrays, with no Trainer",
    "info": "describe a run's folder, a ranking, a bank or a sheet",
    "copy-back": "upload the labels of a run in a cloud folder, which are kept on the local disk",
    "doctor": "check the installation, and test each device and backend",
}


def parse(argv: Sequence[str]) -> Namespace:
    parser = ArgumentParser(prog="lightning-dufp", description="Rank a classifier's likeliest faults, and label them.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    parsers = {
        name: commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        for name, purpose in COMMANDS.items()
    }
    name = parser.parse_args(argv[:1]).command
    module = import_module(f"{__name__}.{name.replace('-', '_')}")
    module.add_arguments(parsers[name])
    # Intermixed, so that sheets may come after an option too.
    return parsers[name].parse_intermixed_args(argv[1:], Namespace(run=module.run))


def _in_words(error: Exception) -> str:
    if not isinstance(error, OSError) or not error.strerror:
        return str(error)
    folder, name = os.path.split(str(error.filename or "A file"))
    place = f"The folder {folder or '.'}" if name.endswith(".partial") else os.path.join(folder, name)
    return f"{place} cannot be used ({error.strerror.lower()}). Check the path, its permissions and the disk's room."


def main(argv: Sequence[str] | None = None) -> int:
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # A class name may not fit the console's code page.
    arguments = parse(sys.argv[1:] if argv is None else argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            return arguments.run(arguments) or 0
        except BrokenPipeError:  # Whatever read the output, such as `head`, has had enough.
            return 1
        except (DuFPError, OSError) as error:
            print(f"error: {_in_words(error)}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130
