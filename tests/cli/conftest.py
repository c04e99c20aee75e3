"""Runs commands in this process, in an empty folder."""

import shlex

import pytest

from qjax.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line, checks whether it fails, and returns its output and its messages."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("QJAX_TRACEBACK", raising=False)

    def run(line, fails=False):
        status, printed = main(shlex.split(line)), capsys.readouterr()
        assert (status != 0) == fails, printed.err
        assert "QJAX_TRACEBACK" not in printed.err
        return printed

    return run
