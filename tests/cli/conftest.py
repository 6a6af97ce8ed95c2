import shlex

import pytest

from lightning_dufp.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command in the test's folder. Give its output, or with a failing status its error."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        capsys.readouterr()
        found, printed = main(shlex.split(line)), capsys.readouterr()
        assert found == status, printed
        run.warnings = printed.err
        return printed[status]

    return run
