"""The manual's examples run, and its links lead somewhere."""

import json
import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.support import ROOT
from tools import walkthrough

PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
CONTRIBUTING = (ROOT / "CONTRIBUTING.md").read_text()


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_python_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(blocks("docs/python.md", "python")[0], names := {})
    assert {"x0", "x1", "x3"} <= set(names["model"].relevance_["name"][:5])


@pytest.mark.slow
def test_the_readme_goes_from_a_users_file_to_predictions(cli):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.standard_normal((40, 3)), columns=["a", "b", "c"])
    table.assign(**{"yield": 2 * table["a"] + 0.3 * rng.standard_normal(40)}).to_csv("my.csv")
    table[:5].to_csv("new.csv", index=False)
    (block,) = (text for text in blocks("README.md", "sh") if "my.csv" in text)
    for line in block.splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "flowgp":
            ran = cli(*arguments)
            assert ran.code == 0, ran.err
    np.testing.assert_allclose(pd.read_csv("predictions.csv")["mean"], 2 * table["a"][:5], atol=0.5)


@pytest.mark.slow
def test_the_plugins_of_the_manual_work(tmp_path, monkeypatch):
    for command in walkthrough.commands(ROOT / "docs/plugins.md", tmp_path):
        command.run(tmp_path)
    (result,) = tmp_path.glob("outputs/*/result.json")
    scores = json.loads(result.read_text())
    assert scores["mae"] > 0 and scores["recall"] == 1
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks("docs/plugins.md", "python")), names := {})
    assert names["model"].sample_posterior(10)["tau"].std() > 0


def test_the_files_and_names_that_a_contributor_is_sent_to_exist():
    found = re.findall(r"(?:`(\w+)` in )?`([\w/]+(?:\.py|/))`", CONTRIBUTING)
    assert len(found) > 40
    for name, place in found:
        if place not in ("site/", "trials/N/"):
            path = next(filter(Path.exists, [ROOT / place, ROOT / "flowgp" / place]), None)
            assert path, place
            assert not name or re.search(rf"(?m)^(def |class )?{name}\b", path.read_text()), name


def test_the_diagram_has_the_layers_that_are_enforced():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    layers = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    packages = [layer for layer in layers if (ROOT / "flowgp" / layer.split()[0]).is_dir()]
    (diagram,) = blocks("CONTRIBUTING.md", "text")
    drawn = [line[23:43].strip().replace(", ", " | ") for line in diagram.splitlines()[:-1]]
    assert [layer for layer in drawn if layer != "↓"] == packages


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
        ]
