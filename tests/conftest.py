import io
import json
import logging
import sys
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

import pytest
from cases import OVARIAN

import bilevel_exact as bx
from bilevel_exact.cli import main


class Ended(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} in the JSON")

        return json.loads(self.out, parse_constant=refuse)


@pytest.fixture
def cli(monkeypatch, tmp_path):
    """Runs the command in this process, in an empty folder. A traceback fails the test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.getLogger("bilevel_exact"), "handlers", [])

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["bilevel-exact", *map(str, arguments)])
        out, err = io.StringIO(), io.StringIO()
        with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as ended:
            main()
        logging.getLogger("bilevel_exact").handlers.clear()
        return Ended(ended.value.code or 0, out.getvalue(), err.getvalue())

    return run


@pytest.fixture(scope="session")
def ovarian_run(tmp_path_factory):
    """The folder of a solved run, which tests only read."""
    folder = tmp_path_factory.mktemp("ovarian")
    bx.solve(OVARIAN, out=folder)
    return folder
