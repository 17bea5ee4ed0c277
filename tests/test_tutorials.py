"""Each tutorial, followed from an empty folder: its commands work, and what it says is so."""

import re
import shutil

import pandas as pd
import pytest
from playwright.sync_api import expect

import flowgp
from tests.cluster.slurm import slurm_laboratory
from tests.support import ROOT, mlflow_runs, require, results
from tools import browser, tutorials, walkthrough

TUTORIALS = ROOT / "docs/tutorials"


def check(command, folder, **how):
    """Run a command. Its figures differ between machines, but nearly all its words are as shown."""
    output = command.run(folder, **how)
    shown, printed = (set(re.findall(r"[^\W\d]{2,}", text)) for text in (command.shown, output))
    assert len(shown - printed) <= len(shown) // 10, f"Run `make tutorials`. It prints:\n{output}"
    return output


def follow(page, folder, **how):
    """What each command has printed."""
    return {c.line: check(c, folder, **how) for c in walkthrough.commands(page, folder)}


@pytest.mark.slow
def test_the_readme_finds_the_real_columns_among_the_noise(tmp_path):
    follow(ROOT / "README.md", tmp_path)
    relevant = pd.read_csv(tmp_path / "demo/relevance.csv").query("probability > 0.5")["name"]
    assert {"bmi", "s5"} <= set(relevant) and not relevant.str.startswith("noise").any()


@pytest.mark.slow
def test_from_a_table_to_an_answer(tmp_path):
    printed = follow(TUTORIALS / "first-fit.md", tmp_path)
    top = pd.read_csv(tmp_path / "fit/relevance.csv").nlargest(2, "importance")
    assert set(top["name"]) == {"log_triglycerides", "bmi"} and top["probability"].min() > 0.9
    scores, _, *rows = printed["python trust.py"].splitlines()
    ours, ridge = map(float, re.findall(r"0\.\d+", scores))
    assert ours == pytest.approx(ridge, abs=0.05)
    folds = {name: list(map(float, values)) for name, *values in map(str.split, rows)}
    assert min(folds["bmi"] + folds["log_triglycerides"]) > 0.9 and max(folds["best_decoy"]) < 0.5
    assert (tmp_path / "effects.png").exists()


def test_the_notes_that_the_tutorial_explains_exist():
    _, section = (TUTORIALS / "first-fit.md").read_text().split("What each note asks of you\n")
    cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    phrases = re.findall(r"`(.+?)`", " ".join(cells))
    source = "".join(path.read_text() for path in (ROOT / "flowgp").rglob("*.py"))
    source = re.sub(r'"\n\s*f?"', "", source)  # a message may span several lines
    assert len(phrases) > 15 and [phrase for phrase in phrases if phrase not in source] == []


@pytest.mark.slow
def test_a_new_flow_from_a_file_to_a_package(tmp_path):
    (folder := tmp_path / "coupling").mkdir()
    env = walkthrough.private_installs(tmp_path / "site")
    printed = follow(TUTORIALS / "new-flow.md", folder, env=env)
    assert re.search("FAILED +log-determinant", printed["flowgp plugins --check mistake:WrongSign"])
    table = results(folder / "benchmark")
    elbo = table.groupby(table["flow"].mask(table["flow.layers"] == 0, "none"))["elbo"].mean()
    assert len(elbo) == 6 and elbo["flowgp_coupling:Coupling"] > elbo["none"]
    assert set(table["mlflow_run_id"]) <= {run.info.run_id for run in mlflow_runs(folder)[1]}
    assert "name: coupling" in (folder / "fit/config.yaml").read_text()


@pytest.mark.slow
@pytest.mark.xdist_group("study")
class TestSimulationStudy:
    PAGE = TUTORIALS / "simulation-study.md"

    @pytest.fixture(scope="class")
    def laptop(self, tmp_path_factory):
        """The folder after all commands but those of the two tests below."""
        folder = tmp_path_factory.mktemp("study")
        for command in walkthrough.commands(self.PAGE, folder):
            if not re.search("cluster=slurm|flowgp ui", command.line):
                check(command, folder)
        return folder

    def test_on_a_laptop(self, laptop):
        table = results(laptop / "friedman")
        means = table.groupby(["data.n", "method"])[["lpds", "false_positives"]].mean()
        assert len(table) == 24 and table["data.n"][:6].eq(40).all()
        for n in (40, 80):
            lead = means.loc[n, "flow"] - means.loc[n, "max_likelihood"]
            assert lead["lpds"] > 1 and lead["false_positives"] < -3

    def test_on_slurm(self, laptop):
        with slurm_laboratory() as lab:
            shutil.copytree(laptop, lab.head, dirs_exist_ok=True)
            commands = walkthrough.commands(self.PAGE, lab.head)
            (command,) = (each for each in commands if "cluster=slurm" in each.line)
            check(command, lab.head, prefix=lab.on("head"))
            before, after = (flowgp.load_results(f / "friedman") for f in (laptop, lab.head))
            assert len(after) == 28 and (after["status"] == "finished").all()
            assert after["fit_seconds"][:24].equals(before["fit_seconds"])
            assert len(mlflow_runs(lab.head)[1]) == 29

    def test_in_mlflow(self, laptop):
        require(browser.CHROMIUM, "Chromium on the PATH")
        (narrower,) = re.findall(r"Add `(.+?)` to the search", self.PAGE.read_text())
        with browser.mlflow_ui(laptop) as page:
            search = page.get_by_test_id("search-box")
            search.fill(f"{search.input_value()} {narrower}")
            search.press("Enter")
            trials = page.get_by_role("row").filter(has_text="method=").get_by_role("checkbox")
            expect(trials).to_have_count(2, timeout=120_000)
            for trial in trials.all():
                trial.check()
            page.get_by_role("button", name="Compare", exact=True).click()
            page.get_by_text("theta.png").click()
            expect(page.get_by_alt_text("theta.png")).to_have_count(2, timeout=120_000)


def test_every_picture_is_redrawn_by_a_tutorial():
    shown = {name for page in tutorials.PAGES for name in tutorials.pictures(page)}
    assert shown == {path.name for path in tutorials.IMAGES.iterdir()}
