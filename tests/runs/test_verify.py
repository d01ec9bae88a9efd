import json
from pathlib import Path

import pytest
from cases import CASES, ROOT

import bilevel_exact as bx
from bilevel_exact.runs.results import as_json, result_record

VERSION_1 = ROOT / "tests" / "fixtures" / "version-1"


@pytest.mark.parametrize(
    "name", ["mixed", "interior worst case", "three levels", "every constraint"]
)
@pytest.mark.parametrize(
    ("finder", "checker"), [("lattice", "enumerate"), ("enumerate", "lattice")]
)
def test_a_true_result_is_proven_again_by_another_engine(name, finder, checker, tmp_path):
    bx.solve(CASES[name].instance, engine=finder, out=tmp_path)
    found = bx.verify(tmp_path)
    assert found.verdict == "verified"
    assert found.checks[-1].detail.endswith(f"afresh with {checker}")


@pytest.mark.parametrize(("finder", "checker"), [("lattice", "mip"), ("mip", "lattice")])
def test_choosing_the_engine(finder, checker):
    result = bx.solve(CASES["odd n"].instance, engine=finder, threads=1)
    found = bx.verify(result, engine=checker, threads=1)
    assert (found.verdict, found.checks[-1].detail.split()[-1]) == ("verified", checker)


@pytest.mark.parametrize("options", [{"gap": 1e-3}, {"criterion": "G"}, {"time_limit": 0}])
def test_partial_claims_hold(options):
    assert bx.verify(bx.solve("random:n22-c2-b2-s1", **options)).verdict == "verified"


def test_a_baselines_result_holds():
    assert bx.verify(bx.baseline("random:n22-c2-b2-s1", "random")).verdict == "verified"


def remove_point(record):
    del record["front"][5]


def remove_point_and_forge_the_steps(record, k=5):
    del record["front"][k]
    front = record["front"]
    pairs = zip([*(p["I"] for p in front), None], [None, *(p["G"] for p in front)], strict=True)
    record["proven_steps"] = [{"I": a, "G": b} for a, b in pairs]


def remove_the_end_and_forge_the_steps(record):
    remove_point_and_forge_the_steps(record, -1)


def change_value(record):
    record["front"][3]["G"] *= 1 - 1e-8


def change_both_ends_of_the_bracket(record):
    for name in ("G", "G_upper"):
        record["front"][3][name] *= 1 + 1e-8


def change_i(record):
    record["front"][3]["I"] *= 1 + 1e-8


def change_allocation(record):
    x = record["front"][3]["allocation"]
    i, j = x.index(1), x.index(-1)
    x[i], x[j] = -1, 1


def unbalance_allocation(record):
    record["front"][3]["allocation"][0] *= -1


def change_worst_case(record):
    record["front"][3]["worst_case"]["age"] = 60


def repeat_point(record):
    record["front"].append(record["front"][-1])


def raise_lower_bound(record):
    record["lower_bound"]["G"] *= 1.001


def loosen_constraint(record):
    record["instance"]["max_imbalance"] = "any"


@pytest.mark.parametrize(
    "tamper",
    [
        remove_point,
        remove_point_and_forge_the_steps,
        remove_the_end_and_forge_the_steps,
        change_value,
        change_both_ends_of_the_bracket,
        change_i,
        change_allocation,
        unbalance_allocation,
        change_worst_case,
        repeat_point,
        raise_lower_bound,
        loosen_constraint,
    ],
)
def test_a_false_claim_exits_with_1(tamper, cli, ovarian_run):
    record = json.loads((ovarian_run / "result.json").read_text())
    tamper(record)
    Path("result.json").write_text(json.dumps(record))
    ended = cli("verify", ".", "--json", "--engine", "lattice")
    assert (ended.status, ended.json["verdict"]) == (1, "false")


def test_an_understated_gap(cli):
    record = cli("solve", "random:n22-c2-b2-s1", "--time-limit", 0, "--json").json
    Path("result.json").write_text(json.dumps(record | {"gap": 1e-4}))
    ended = cli("verify", ".")
    assert ended.status == 1
    assert "understated" in ended.out


def test_it_says_what_it_had_no_time_for(cli, ovarian_run):
    ended = cli("verify", ovarian_run, "--time-limit", 0)
    assert ended.status == 0
    assert "no time for points 2 to 17" in ended.out
    assert "no time for 18 of 18 steps" in ended.out
    assert "incomplete" in ended.out


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "truncated"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "newer"),
        (lambda text: text.replace('"front"', '"back"'), "'front' is missing"),
        (lambda text: text.replace('"gap": ', '"gap": NaN, "was": '), "not a finite number"),
        (lambda text: "[]", "not a result"),
    ],
)
@pytest.mark.parametrize("command", ["verify", "allocate", "report"])
def test_a_damaged_file_gets_a_clear_error(damage, message, command, cli, ovarian_run):
    Path("result.json").write_text(damage((ovarian_run / "result.json").read_text()))
    ended = cli(command, ".")
    assert ended.status == 2
    assert message in ended.err


@pytest.mark.parametrize("name", ["result.json", "checkpoint.json"])
def test_version_1_opens_whole(name):
    """These files are never regenerated: each later release has to read them as they are."""
    result = bx.read_result(VERSION_1 / name)
    assert json.loads(as_json(result_record(result))) == json.loads((VERSION_1 / name).read_text())
    assert bx.verify(result).verdict == "verified"


def test_a_version_1_checkpoint_resumes(tmp_path):
    (tmp_path / "result.json").write_bytes((VERSION_1 / "checkpoint.json").read_bytes())
    saved = bx.read_result(tmp_path)
    resumed = bx.solve(saved.instance, out=tmp_path, resume=True)
    assert (saved.status, resumed.status) == ("interrupted", "optimal")
