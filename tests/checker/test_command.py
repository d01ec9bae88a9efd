"""The checker runs alone, and refuses damaged certificates clearly."""

import ast
import json
import os
import shutil
import subprocess
import sys

import pytest
from cases import ROOT
from forgery import saved, without_point

import bilevel_exact as bx
from bilevel_exact.checker import __main__ as command

FOLDER = ROOT / "bilevel_exact" / "checker"


@pytest.fixture(scope="module")
def certificate(ovarian_run, tmp_path_factory):
    return bx.verify(ovarian_run, threads=1, out=tmp_path_factory.mktemp("certificate")).saved


def test_it_imports_only_its_own_files_and_three_libraries():
    for path in FOLDER.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                assert node.level == 1
            elif isinstance(node, ast.Import | ast.ImportFrom):
                name = getattr(node, "module", None) or node.names[0].name
                assert name.split(".")[0] in {"numpy", "numba", "flint", *sys.stdlib_module_names}


def test_a_copy_runs_without_the_package(ovarian_run, certificate, tmp_path):
    shutil.copytree(FOLDER, tmp_path / "checker")
    (tmp_path / "bilevel_exact.py").write_text("raise ImportError")
    ended = subprocess.run(
        [sys.executable, "-m", "checker", ovarian_run / "result.json", certificate],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": ""},
        capture_output=True,
        text=True,
    )
    assert (ended.returncode, ended.stderr) == (0, "")
    assert ended.stdout.startswith("certified: 17 points")


def test_a_false_result_and_an_unproven_one(ovarian_run, certificate, tmp_path, capsys):
    record = json.loads((ovarian_run / "result.json").read_text())
    assert command.main([str(saved(without_point(record, 3), tmp_path)), str(certificate)]) == 3
    assert "proves only a gap of" in capsys.readouterr().out
    record["front"][3]["I"] *= 1 + 1e-8
    assert command.main([str(saved(record, tmp_path)), str(certificate)]) == 1
    assert capsys.readouterr().out.startswith("FALSE: point 4: I is")


def last_proof(**fields):
    def damage(text):
        record = json.loads(text)
        record["proofs"][-1] |= fields
        return json.dumps(record)

    return damage


@pytest.mark.parametrize(
    ("damage", "status", "message"),
    [
        (lambda text: text[: len(text) // 2], 2, "is refused"),
        (lambda text: "[" * 100_000, 2, "is refused"),
        (lambda text: "[]", 2, "not a JSON object"),
        (lambda text: text + " " * 2**20, 2, "larger than 1 MB"),
        (lambda text: text.replace("certificate 1", "certificate 9"), 2, "its format is not"),
        (lambda text: text.replace('"proofs"', '"proof"'), 2, "'proofs' is missing"),
        (last_proof(pulls=[float("nan")] * 2), 2, "it has NaN"),
        (last_proof(pulls=[10**400] * 2), 2, "is refused"),
        (last_proof(centre=[0]), 2, "centre has the wrong size"),
        (last_proof(weights="__import__('os')"), 2, "is refused"),
        (last_proof(basis=[[0.5] * 26] * 26), 2, "a basis is not whole"),
        (last_proof(boxes=[]), 2, "a list of boxes is impossible"),
        (last_proof(basis=[[1] * 26] * 26), 3, "not unimodular"),
        (last_proof(kernel=3), 3, "changes something"),
        (last_proof(kernel=-1), 3, "no search is possible"),
        (last_proof(scales=[0] * 28), 3, "not certified"),
        (last_proof(scales=[1e300] * 28), 3, "not certified"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_damaged_certificate(
    damage, status, message, ovarian_run, certificate, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(command, "MOST_BYTES", 2**20)
    (tmp_path / "damaged.json").write_text(damage(certificate.read_text()))
    assert command.main([str(ovarian_run), str(tmp_path / "damaged.json")]) == status
    assert message in "".join(capsys.readouterr())
