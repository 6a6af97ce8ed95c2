"""The ``lightning-dufp`` command. Nothing heavy is imported until the arguments are parsed."""

import sys
import warnings
from collections.abc import Sequence

from lightning_dufp.cli.arguments import build_parser
from lightning_dufp.errors import DuFPError


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    from lightning_dufp.cli import commands

    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # A class name may not fit the console's code page.
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            getattr(commands, arguments.command)(arguments)
        except (DuFPError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
    return 0
