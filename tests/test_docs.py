"""The manual's examples run, and its links lead somewhere."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_python_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(blocks("docs/python.md", "python")[0], names := {})
    assert {"x0", "x1", "x3"} <= set(names["model"].relevance_["name"][:5])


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
        ]
