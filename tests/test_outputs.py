"""`allocate` and `report`."""

import json
import re
from collections import Counter
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import CASES, OVARIAN
from oracle import values

import bilevel_exact as bx


def test_choosing_a_point(ovarian_run):
    front = values(result := bx.read_result(ovarian_run))
    compromise = (front / front.min(axis=0)).max(axis=1).argmin() + 1
    chosen = [bx.allocate(result, point=point).point for point in ("I", "G", 4, "compromise")]
    assert chosen == [1, 17, 4, compromise]
    with pytest.raises(bx.InputError, match="1 to 17"):
        bx.allocate(result, point=18)


def test_the_table_and_its_recorded_seed(cli, ovarian_run):
    arguments = ("allocate", ovarian_run, "--point", "G", "--labels", "control,drug")
    assert "not a randomised one" in cli(*arguments, "--out", "arms.csv").err
    table, original = pd.read_csv("arms.csv"), pd.read_csv(OVARIAN)
    assert table.iloc[:, :5].to_numpy().tolist() == original.to_numpy().tolist()
    assert Counter(table["arm"]) == {"control": 13, "drug": 13}
    assert bx.evaluate("arms.csv").G == pytest.approx(0.3856550, abs=5e-8)
    seed = json.loads(Path("arms.seed.json").read_text())["seed"]
    assert cli(*arguments, "--seed", seed).out == Path("arms.csv").read_text()


def test_what_the_criteria_leave_free_is_randomised():
    result = bx.solve(CASES["binary"].instance)
    drawn = np.array([bx.allocate(result, point=1, seed=seed).allocation for seed in range(200)])
    assert np.abs(drawn.mean(axis=0)).max() < 0.25
    assert len(np.unique(drawn * drawn[:, :1], axis=0)) > 10  # not the arms' names alone
    for x in drawn[:20]:
        assert CASES["binary"].oracle.criteria(x) == pytest.approx(values(result)[0])


@pytest.mark.parametrize("name", ["pinned twin", "one to two, binary", "every constraint"])
def test_randomising_keeps_the_constraints(name):
    case = CASES[name]
    result = bx.solve(case.instance)
    drawn = np.array([bx.allocate(result, point=1, seed=seed).allocation for seed in range(20)])
    assert case.allowed(drawn).all()
    assert case.oracle.criteria(drawn[-1]) == pytest.approx(case.front[0])


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_stands_alone(cli, ovarian_run):
    assert cli("report", ovarian_run, "--baselines", "random", "--out", "page.html").status == 0
    page = Page(Path("page.html").read_text())
    assert [link[:15] for link in page.links] == ["data:image/png;"] * 2
    for words in ("optimal: 17 points", "0.61594586", "random", "age: mean (SD)", "Methods"):
        assert words in page.text


def test_users_text_stays_text(cli):
    name, level = r"<script>$\nonsense{$[/b]", "=1+\x1b[31m1"
    table = pd.read_csv(OVARIAN).rename(columns={"age": name})
    table["id"] = [f"@SUM({k})" if k % 2 else f"00{k}" for k in range(26)]
    table["ecog.ps"] = table["ecog.ps"].map({1: level, 2: "<b>"})
    table.to_csv("$\\x{$.csv", index=False)
    ended = cli("solve", "$\\x{$.csv", "--out", "run")
    assert ended.status == 0
    assert name in ended.out
    assert "\x1b" not in ended.out + ended.err
    page = Page(cli("report", "run").out)
    assert name in page.text
    assert not page.tags & {"script", "b"}
    cli("allocate", "run", "--out", "arms.csv")
    for path in ("arms.csv", "run/front.csv"):
        assert not re.search(r'(?m)(^|,)"?[=@]', Path(path).read_text())
    assert bx.read_instance("arms.csv").subjects.ids == table["id"].tolist()
