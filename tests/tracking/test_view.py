"""What the link of `flowgp ui` opens on, and what the parent run says, on a real store."""

import json
import math
import re
import shutil
from urllib.parse import parse_qs

import pytest
from mlflow import MlflowClient

from flowgp.cli import ui
from flowgp.report.comparison import Comparison
from flowgp.runs.ranking import Ranking
from flowgp.runs.results import ResultsTable
from flowgp.sweep import leaderboard
from flowgp.tracking import view
from flowgp.tracking.messages import PARENT, Ended, Running, SweepEnded
from tests import support
from tests.report.sweeps import grid, sweep
from tests.tracking.projects import logger, project, uri_of
from tests.tracking.projects import runs as runs_of

MERIT = {"planar": 0.1, "iaf": 0.3, "radial": 0.2}
FLOWS = grid({"flow": MERIT})


@pytest.fixture
def home(tmp_path):
    return project(tmp_path, logged=False)


def scored(point):
    merit = MERIT[point["flow"]] + point.get("data.n", 0)
    return {"lpds": merit, "elbo": merit - 100}


def log(home, output_dir, ended=True, before_ranks=lambda: None):
    """Log the sweep as its driver does, and return its parent run."""
    logging, results = logger(home, output_dir), ResultsTable(output_dir)
    parent = logging.log(Running(PARENT))
    for trial in output_dir.trials:
        logging.log(Ended(trial.number, earlier=True))
    before_ranks()
    if ended:
        found = leaderboard.of(Comparison([results]))
        for update in (
            *found.ranks,
            SweepEnded("finished", {}, found.tags, found.metrics, found.trouble),
        ):
            logging.log(update)
    return logging.client.get_run(parent)


def routes(home):
    return ui._routes(MlflowClient(uri_of(home)), None)


def opened(home, route=None):
    """The saved view that the link names, and the runs that MLflow finds for it."""
    client = MlflowClient(home if isinstance(home, str) else uri_of(home))
    route = route or routes(home)[0]
    (key,) = parse_qs(route)["viewStateShareKey"]
    experiment = client.get_experiment(route.split("/")[1])
    saved = json.loads(experiment.tags[f"mlflow.sharedViewState.{key}"])
    order = f"{saved['orderByKey']} {'ASC' if saved['orderByAsc'] else 'DESC'}"
    runs = client.search_runs([experiment.experiment_id], saved["searchFilter"], order_by=[order])
    return saved, runs


def flows(runs):
    return [run.data.params["flow"] for run in runs if "flow" in run.data.params]


def test_the_parent_has_the_leaders_figures(home):
    parent = log(home, sweep(home / "a", FLOWS, scored)).data
    assert (parent.metrics["lpds"], parent.metrics["elbo"]) == (0.3, -99.7)
    assert (parent.tags["leader"], parent.tags["leading_trials"]) == ("flow=iaf", "1")
    assert flows(opened(home)[1]) == ["iaf", "radial", "planar"]


@pytest.mark.parametrize(("best", "lead"), [(True, "clear"), (False, "not clear")])
def test_a_lead_is_clear_only_if_the_report_calls_it_best(home, best, lead):
    results = ResultsTable(sweep(home / "a", FLOWS, scored))
    found = Comparison([results])
    found.rows["best"] = [best, False, False]
    said = leaderboard.of(found)
    assert said.tags["lead"] == lead
    assert {rank.trial: rank.lead for rank in said.ranks} == {0: "", 1: lead, 2: ""}


def test_a_failed_trial_comes_last_whatever_it_scored(home):
    def failing(point):
        return scored(point) | ({} if point["flow"] == "planar" else {"error": "no"})

    parent = log(home, sweep(home / "a", FLOWS, failing)).data
    assert flows(opened(home)[1])[0] == "planar"
    assert (parent.metrics["lpds"], parent.tags["lead"]) == (0.1, "no rival")


def test_a_sweep_that_grows_is_ranked_afresh_and_loses_figures_that_no_longer_apply(home):
    first = sweep(home / "a", grid({"data.n": [30], "flow": ["planar", "radial"]}), scored)
    assert log(home, first).data.metrics["lpds"] == 30.2
    more = [{"data.n": 30, "flow": "iaf"}, *grid({"data.n": [40], "flow": MERIT})]
    grown = sweep(home / "b", [trial.swept for trial in first.trials] + more, scored)
    grown.update(id=first.manifest["id"])
    parent = log(home, grown).data
    assert math.isnan(parent.metrics["lpds"])
    assert parent.tags["leader"].startswith("data.n=30: flow=iaf (lpds 30.3, ")
    runs = opened(home)[1]
    assert flows(runs) == ["iaf", "iaf", "radial", "radial", "planar", "planar"]
    assert not any(run.data.tags.get("lead") for run in runs[2:6])


@pytest.mark.parametrize("at_hand", [True, False])
def test_a_running_sweep_is_sorted_by_its_score(home, at_hand):
    log(home, sweep(home / "a", FLOWS, scored), ended=False)
    if not at_hand:
        shutil.rmtree(home / "a")
    saved, runs = opened(home)
    assert (saved["orderByKey"], flows(runs)) == ("metrics.`lpds`", ["iaf", "radial", "planar"])


def test_until_it_is_ranked_by_kl_the_elbo_decides(home):
    def noisy(point):
        own = {"kl": MERIT[point["flow"]], "evidence_is_lower_bound": point["flow"] == "iaf"}
        return scored(point) | own

    parent = log(home, sweep(home / "a", FLOWS, noisy), ended=False)
    route = view.of_sweep(support.mlflow_runs(home)[0], parent, lambda: Ranking.of("kl"))
    saved, runs = opened(home, route)
    assert flows(runs) == ["iaf", "radial", "planar"]
    assert saved["selectedColumns"][0] == "metrics.`elbo`"
    assert not any("kl" in run.data.metrics for run in runs)


def test_the_parent_counts_the_warnings_and_leaves_a_users_description(home):
    def warned(point):
        notes = [
            f"No signal in `{len(point['flow'])}` <b>rows</b>.",
            *["Rare."] * (point["flow"] == "iaf"),
        ]
        return scored(point) | {"info": {"notes": notes}}

    output_dir = sweep(home / "a", FLOWS, warned)
    parent, ids = log(home, output_dir), {k: run.info.run_id for k, run in runs_of(home).items()}
    often, rare, worst = re.findall("^- .*", parent.data.tags["mlflow.note.content"], re.M)
    assert "**3 of 3:** `No signal in '6' <b>rows</b>.`" in often and "**1 of 3:**" in rare
    assert re.findall(r"/runs/(\w+)", often) == [ids[0], ids[2], ids[1]]
    assert ids[0] in worst and parent.data.tags["worst_trials"] == "0"
    support.mlflow_runs(home)[0].set_tag(parent.info.run_id, "mlflow.note.content", "Mine.")
    assert log(home, output_dir).data.tags["mlflow.note.content"] == "Mine."


def test_a_key_that_mlflow_renames_is_still_a_column(home):
    output_dir = sweep(home / "a", FLOWS, scored)
    output_dir.replace([trial._replace(swept={"a$b": trial.number}) for trial in output_dir.trials])
    output_dir.update(keys=["a$b"])
    log(home, output_dir)
    saved, runs = opened(home)
    assert "params.`a_b`" in saved["selectedColumns"]
    assert runs[0].data.params["a_b"] == "1"


def test_a_resumed_sweep_is_the_latest(home):
    first, second = (sweep(home / name, FLOWS, scored) for name in "ab")
    for output_dir in (first, second, first):
        log(home, output_dir)
        assert {run.data.tags["flowgp.id"] for run in opened(home)[1]} == {
            output_dir.manifest["id"]
        }


def test_a_later_single_fit_gets_a_link_of_its_own(home):
    assert routes(home) == []
    parent = log(home, sweep(home / "a", FLOWS, scored))
    (to_sweep,) = routes(home)
    support.mlflow_runs(home)[0].create_run(parent.info.experiment_id)
    first, second = routes(home)
    assert first == to_sweep
    assert second.endswith("viewStateShareKey=flowgp")


def test_a_run_that_the_user_has_deleted_needs_no_rank(home):
    def delete():
        client, runs = support.mlflow_runs(home)
        client.delete_run(next(r for r in runs if r.info.run_name == "flow=radial").info.run_id)

    log(home, sweep(home / "a", FLOWS, scored), before_ranks=delete)
    assert flows(opened(home)[1]) == ["iaf", "planar"]


@pytest.mark.slow
@pytest.mark.xdist_group("server")
def test_on_a_server_the_sweep_and_the_command_print_one_link(cli, tmp_path, server):
    tracking = {"tracking.uri": server.uri, "tracking.experiment": tmp_path.name}
    sweep(tmp_path / "a", FLOWS, scored, tracking)
    link = cli("resume", "a").out.split()[-1]
    assert cli("ui", "--uri", server.uri).out.split()[-1] == link
    found = opened(server.uri, link.removeprefix(f"{server.uri}/#/"))[1]
    assert flows(found) == ["iaf", "radial", "planar"]
