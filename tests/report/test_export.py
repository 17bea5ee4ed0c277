"""`flowgp report --output`: the table in three formats, and the charts as files."""

import io
import re
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest
from markdown_it import MarkdownIt
from scipy import stats

from tests.report.sweeps import Page, grid, sweep
from tests.support import QUICK, write_table

NAMES = ["=a_b & c|d", r"[x] *50%* $\input{y}$ <b>#~^--", "_plain_ `温`"]
SCORES = {NAMES[0]: [-1, -2, -3.5], NAMES[1]: [-4, -5.1, -6.4], NAMES[2]: [-1.2, -1.9, -3.6]}


@pytest.fixture(autouse=True)
def _sweep(cli):
    def result(point):
        score = SCORES[point["flow.label"]][point["data.seed"]]
        apart = point["data.n"] == 9 and point["flow.label"] == NAMES[2]
        return {"lpds": score - 9 * apart, "info": {"notes": ["Look."]}}

    axes = {"data.n": [8, 9], "flow.label": NAMES, "data.seed": range(3)}
    sweep(Path("out"), grid(axes), result)


def test_csv_has_the_figures_as_numbers_with_their_errors_and_marks(cli):
    cli.ok("report", "out", "--output", "tables/t.csv")
    table = pd.read_csv("tables/t.csv").fillna({"clear": "", "verdict": ""})
    assert table["data.n"].tolist() == [8] * 3 + [9] * 3
    assert table["flow.label"][:3].tolist() == ["'" + NAMES[0], NAMES[2], NAMES[1]]
    assert table["verdict"].tolist() == ["leads", "", "", "best", "", ""]
    assert table["clear"].tolist() == ["", "no", "yes", "", "yes", "yes"]
    differences = pd.Series(SCORES[NAMES[1]]) - SCORES[NAMES[0]]
    expected = [-15.5 / 3, stats.sem(SCORES[NAMES[1]]), differences.mean(), differences.sem()]
    found = table.loc[2, ["lpds", "lpds_se", "difference", "difference_se"]]
    assert found.tolist() == pytest.approx(expected) and not Path("out/report.html").exists()


def test_markdown_renders_to_the_names_as_they_are(cli):
    cli.ok("report", "out", "--output", "t.md")
    html = MarkdownIt("gfm-like", {"linkify": False}).render(Path("t.md").read_text())
    body = ElementTree.fromstring(f"<p>{html}</p>").find("table/tbody")
    cells = [["".join(cell.itertext()) for cell in line] for line in body]
    assert [line[1] for line in cells[:3]] == [NAMES[0], NAMES[2], NAMES[1]]
    assert cells[0][3:5] == ["-2.167 ± 0.726", "leads"]
    assert [line.find("td/strong") is not None for line in body] == [k == 3 for k in range(6)]


def test_latex_has_no_command_of_the_users(cli):
    cli.ok("report", "out", "--output", "t.tex")
    lines = [line for line in Path("t.tex").read_text().splitlines() if line.endswith(r"\\")]
    assert len(lines) == 7 and len({len(re.split(r"(?<!\\)&", line)) for line in lines}) == 1
    assert r"=a\_b \& c\textbar{}d & 3 & $-$2.167 $\pm$ 0.726 & leads" in lines[1]
    assert r"{[}x] *50\%* \$\textbackslash{}input\{y\}\$" in lines[3]
    assert r"\textbf{best}" in lines[4] and "-{-}" in lines[3]


def test_charts_keep_their_text_as_text(cli):
    cli.ok("report", "out", "--output", "f.svg")
    assert {"f.svg", "f-elbo-curves.svg", "f-elbo-curves-2.svg"} <= {
        p.name for p in Path().glob("f*")
    }
    texts = {each.text for each in ElementTree.parse("f.svg").findall(".//{*}text")}
    assert {"LPDS", f"flow.label={NAMES[0]}", f"flow.label={NAMES[1]}"} <= texts
    cli.ok("report", "out", "--output", "f.pdf")
    pdf = Path("f.pdf").read_bytes()
    assert pdf.startswith(b"%PDF") and b"/ToUnicode" in pdf and b"/Type3" not in pdf


def test_a_page_elsewhere_links_to_the_trials(cli):
    cli.ok("report", "out", "--output", "a b/page.html")
    assert Page(Path("a b/page.html")).links[0].resolve().parent == Path("out/trials").resolve()


@pytest.mark.parametrize("file", ["t.xlsx", "out/results.csv", "other/results.csv"])
def test_an_unknown_format_and_the_runs_own_tables_are_refused(cli, file):
    sweep(Path("other"), [{"seed": 0}], lambda p: {})
    assert cli("report", "out", "--output", file).code == 1


def test_a_fit_gives_its_covariates_and_never_replaces_its_data(cli):
    write_table("t.csv")
    given = ["data=table", "data.path=t.csv", "data.target=y", QUICK[-1], "tracking.enabled=false"]
    cli.ok(*given, "output_dir=fit")
    for table in ("t.csv", "fit/relevance.csv"):
        assert "would replace" in cli("report", "fit", "--output", table).err
    cli.ok("report", "fit", "--output", "c.md")
    table = pd.read_csv(io.StringIO(Path("c.md").read_text()), sep="|", skiprows=[1], nrows=2)
    assert table[" name "].str.strip().tolist() == ["a", "b"]
