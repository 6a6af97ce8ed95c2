import io
import sys

import pytest

from lightning_dufp.reporting.console import show

LONG = "lightning-dufp label [bold]runs[/bold]/:smile:/" + "folder/" * 30


def test_a_command_stays_whole_under_a_rich_progress_bar(monkeypatch):
    rich, live = pytest.importorskip("rich"), pytest.importorskip("rich.live")
    console = rich.console.Console(file=io.StringIO(), force_terminal=True, width=40)
    monkeypatch.setattr(rich, "_console", console)
    with live.Live("bar", console=console, auto_refresh=False):
        show(LONG)
    assert f"{LONG}\n" in console.file.getvalue()


def test_a_narrow_code_page_does_not_stop_the_run(monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    show("café 猫")
    assert sys.stdout.buffer.getvalue().strip() == b"caf\xe9 \\u732b"
