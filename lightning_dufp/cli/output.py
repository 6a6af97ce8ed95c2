"""What commands print, and where they may write."""

import json
import math
import os
from argparse import Namespace
from collections.abc import Mapping

from lightning_dufp import files
from lightning_dufp.errors import DuFPError
from lightning_dufp.reporting.console import command


def print_json(facts: Mapping[str, object]) -> None:
    """JSON has no NaN, so it becomes null."""
    plain = {name: None if isinstance(value, float) and math.isnan(value) else value for name, value in facts.items()}
    print(json.dumps(plain, indent=2))


def command_line(name: str, arguments: Namespace, *rest: str) -> str:
    """The command ``name`` on the same run, ready to be pasted."""
    pool = ["--dataloader-idx", str(arguments.dataloader_idx)] if arguments.dataloader_idx else []
    return command("lightning-dufp", name, arguments.folder, *rest, *pool)


def require_not_among(output: files.PathLike, others: list[str | None]) -> None:
    """``others`` are the command's other files, as they were typed."""
    from lightning_dufp.cli.inputs import split_key

    for other in (split_key(other)[0] for other in others if other):
        both_local = not any(files.is_remote(path) or not files.exists(path) for path in (output, other))
        same = both_local and os.path.samefile(files.place(output), files.place(other))
        if same or files.absolute(output) == files.absolute(other):
            raise DuFPError(f"This command also uses {output}, so it is left as it is. Choose another name.")
