import io
import sys

import pytest
from tqdm import tqdm

from lightning_dufp.reporting.console import show

LONG = "lightning-dufp label [bold]runs[/bold]/:smile:/" + "folder/" * 30


def test_a_command_stays_whole_under_a_rich_progress_bar(monkeypatch):
    rich, live = pytest.importorskip("rich"), pytest.importorskip("rich.live")
    console = rich.console.Console(file=io.StringIO(), force_terminal=True, width=40)
    monkeypatch.setattr(rich, "_console", console)
    with live.Live("bar", console=console, auto_refresh=False):
        show(LONG)
    assert f"{LONG}\n" in console.file.getvalue()


def test_the_text_does_not_begin_at_the_end_of_a_tqdm_bar(capsys):
    with tqdm(total=1, desc="Predicting", file=sys.stdout):
        show(LONG)
    assert LONG in capsys.readouterr().out.splitlines()


def test_a_narrow_code_page_does_not_stop_the_run(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    show("café 猫")
    assert sys.stdout.buffer.getvalue().strip() == b"caf\xe9 \\u732b"
