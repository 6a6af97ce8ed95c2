"""Text for the user's terminal or notebook."""

import os
import shlex
import subprocess
import sys


def command(*words: str | os.PathLike[str]) -> str:
    """A command line that can be pasted into this platform's shell."""
    plain = [os.fspath(word) for word in words]
    return subprocess.list2cmdline(plain) if os.name == "nt" else shlex.join(plain)


def counted(number: float, noun: str) -> str:
    return f"{round(number):,} {noun}{'' if round(number) == 1 else 's'}"


def show(text: str) -> None:
    """Print ``text`` as it is, on lines of its own, while one of Lightning's progress bars is on the screen.

    A plain ``print`` would begin at the end of a tqdm bar. Under a Rich bar it would break a long command into lines,
    and in a notebook it would recurse without end.
    """
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    text = text.encode(encoding, "backslashreplace").decode(encoding)  # A path may not fit the console's code page.
    if hasattr(sys.stdout, "rich_proxied_file"):
        import rich

        rich.get_console().print(text, markup=False, emoji=False, highlight=False, soft_wrap=True)
    elif sys.stdout is not None:
        from tqdm import tqdm

        tqdm.write(text)
        sys.stdout.flush()
