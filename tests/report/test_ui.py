"""A sweep of real fits, and the MLflow UI on it as a new user meets it."""

import base64
import re
import signal
import socket
import sqlite3
import urllib.error
import urllib.parse
import urllib.request

import pandas as pd
import psutil
import pytest

from flowgp.data.sources import read_source
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.payload import FitResult
from flowgp.runs.trial import TrialCallbacks, execute
from flowgp.tracking import records
from tests import own, support
from tests.report.sweeps import Page, grid, sweep
from tools import browser

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("ui")]
FLOWS = ["planar", "radial", "iaf", "sylvester"]
TRIALS = ["flow=planar", "flow=radial"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("ui")
    base = {key: float(value) for key, value in (word.split("=") for word in support.QUICK[1:])}
    output_dir = sweep(path / "out", grid({"flow": FLOWS}), lambda p: None, base)
    for trial in output_dir.trials:
        config, quiet = trial.config(), TrialCallbacks(save=lambda *_: None)
        payload = execute(config, read_source(config.data), quiet, None, 1)
        output_dir.folder(trial.number).write(payload)
    assert re.search("vs (best|leader)", support.run(path, "resume", "out").out)
    return path


@pytest.fixture
def page():
    support.require(browser.CHROMIUM, "Chromium on the PATH")
    with browser.new_page() as page:
        yield page


def address(ui):
    """The server's root and the printed link."""
    pattern = re.compile(r"(http://127\.0\.0\.1:\d+/)\S+\n")
    found = support.wait_for(lambda: pattern.search(ui.log.read_text()), process=ui)
    return found[1], found[0].strip()


def first_visit(page, link):
    """Open the link, and close the assistant's panel, as the manual says to."""
    page.goto(link)
    page.locator(".ag-cell").first.wait_for()
    page.get_by_role("button", name="Close", exact=True).click()


def alive(processes):
    return [each for each in processes if each.is_running() and each.status() != "zombie"]


def column(page, name):
    """The texts of a column of the runs table, from the top, once its header is in the window."""
    from playwright.sync_api import expect

    header = page.locator(f".ag-header-cell[col-id='{name}']")
    expect(header).to_be_in_viewport(ratio=0.9, timeout=120_000)
    cells = page.locator(f".ag-cell[col-id='{name}']")
    cells.first.wait_for()
    found = cells.evaluate_all("all => all.map(c => [c.getBoundingClientRect().top, c.innerText])")
    return [text for _, text in sorted(found)]


def test_the_link_opens_on_the_latest_sweep_ranked_as_in_the_report(tmp_path, page):
    def score(point):
        """The second data set is so much easier that its worst fit beats all on the first."""
        merit = {"radial": 0.0, "iaf": 0.2, "planar": 0.1}[point["flow"]] + 5 * point["data.seed"]
        return {"lpds": merit, "rmse": 9 - merit, "elbo": merit - 100}

    sweep(tmp_path / "old", grid({"kernel": ["se", "matern32"]}), lambda p: {"lpds": 99.0})
    sweep(tmp_path / "new", grid({"flow": ["radial", "iaf", "planar"], "data.seed": [0, 1]}), score)
    for name in ("old", "new"):
        support.run(tmp_path, "resume", name)
    with support.running(tmp_path, "ui", "--port", 0) as ui:
        root, link = address(ui)
        page.context.route(lambda url: not url.startswith(root), lambda route: route.abort())
        first_visit(page, link)
        flows = column(page, "params.`flow`")
        assert flows == ["iaf", "iaf", "planar", "planar", "radial", "radial", "-"]
        assert sorted(column(page, "params.`data.seed`")) == list("-000111")
        assert column(page, "metrics.`setting_rank`") == list("112233-")
        assert column(page, "tags.`lead`") == ["clear", "clear", *"----", "clear"]
        *trials, parent = map(float, column(page, "metrics.`lpds`"))
        assert sorted(trials[:2]) == [0.2, 5.2]
        assert parent == pytest.approx(2.7)

        page.get_by_role("button", name="Override saved view").click()
        page.get_by_role("link", name="flow=iaf").first.click()
        page.get_by_role("tab", name="Artifacts").wait_for()
        for come_back in (page.go_back, page.reload):
            come_back()
            assert column(page, "params.`flow`") == flows


def test_a_new_user_compares_two_trials(folder, page):
    with support.running(folder, "ui", "--port", 0) as ui:
        root, link = address(ui)
        page.context.route(lambda url: not url.startswith(root), lambda route: route.abort())
        first_visit(page, link)
        page.get_by_role("columnheader", name="lpds", exact=True).first.wait_for()
        assert not page.get_by_role("link", name="Prompts").count()  # the mode for language models
        for name in TRIALS:
            page.get_by_role("row").filter(has_text=name).get_by_role("checkbox").first.check()
        page.get_by_role("button", name="Compare", exact=True).click()
        page.get_by_role("heading", name="Comparing 2 Runs").wait_for()

        page.get_by_text("theta.png").click()
        page.wait_for_function(
            "[...document.images].filter(i => i.alt == 'theta.png' && i.naturalWidth).length == 2"
        )
        for metric in ("elbo", "theta_log10_median"):
            page.get_by_role("link", name=metric, exact=True).click()
            for name in TRIALS:
                page.get_by_text(f"{name} ({metric})").wait_for()
            page.locator(".scatterlayer .js-line").nth(1).wait_for(state="attached")
            page.go_back()

        page.goto(link)
        page.get_by_role("link", name="sweep over flow").click()
        page.get_by_role("tab", name="Artifacts").click()
        page.get_by_text("report.html").click()
        figure = page.frame_locator("iframe").get_by_alt_text("ELBO curves")
        assert figure.evaluate("image => image.decode().then(() => image.naturalWidth)") > 0

        server = psutil.Process(ui.pid)
        family = server.children(recursive=True)
        sockets = [each for process in [server, *family] for each in process.net_connections("all")]
        assert {each.laddr for each in sockets if each.status == "LISTEN"} == {
            ("127.0.0.1", urllib.parse.urlsplit(root).port)
        }
        ui.send_signal(signal.SIGINT)
        assert ui.wait(60) == 0
    support.wait_for(lambda: not alive(family), 10)
    assert len(ui.log.read_text().splitlines()) == 2


def test_the_theta_of_four_runs_can_be_compared(folder, page, tmp_path):
    with support.running(tmp_path, "ui", folder / "out", "--port", 0) as ui:
        root, link = address(ui)
        page.context.route(lambda url: not url.startswith(root), lambda route: route.abort())
        first_visit(page, link)
        kls = list(map(float, column(page, "metrics.`kl`")[:4]))
        assert kls == pytest.approx(sorted(support.results(folder / "out")["kl"]))

        page.locator("label:has(input[value=CHART])").click()
        pictures = "[...document.images].filter(i => i.naturalWidth == 256 && i.width >= 220)"
        page.wait_for_function(f"{pictures}.length == 4")
        shown = page.evaluate(f"{pictures}.map(i => i.getBoundingClientRect().top)")
        assert min(shown) < 600  # without scrolling
        card = page.get_by_test_id("experiment-view-compare-runs-card").first
        assert all(f"flow={flow}" in card.inner_text() for flow in FLOWS)

        page.locator("label:has(input[value=TABLE])").click()
        for flow in FLOWS:
            page.get_by_role("row").filter(has_text=f"flow={flow}").get_by_role(
                "checkbox"
            ).first.check()
        page.get_by_role("button", name="Compare", exact=True).click()
        page.get_by_role("heading", name="Comparing 4 Runs").wait_for()
        top = pd.read_csv(folder / "out/trials/0/relevance.csv").iloc[0]
        cells = page.get_by_role("row").filter(has_text=f"theta.{top['name']}").first.inner_text()
        assert f"{top['median']:.3g} ({top['lower']:.2g} to " in cells and cells.count(" to ") == 4
        page.get_by_role("link", name="theta_log10_median", exact=True).click()
        page.locator(".scatterlayer .js-line").nth(3).wait_for(state="attached")


def test_a_folder_opens_its_own_sweep_with_its_metric_in_view_and_its_pruned_trials_apart(
    cli, tmp_path, page
):
    support.write(own.FILES)
    keys = [
        "train.last_layer_speed=20,21",
        "model.amplitude_prior=wide,lognormal",
        "flow=iaf,planar",
    ]
    keys += ["train.checkpoint_seconds=10,11", "model.predictive_draws=32,33", "kernel=se,matern52"]
    search = ["data=study:make", "metrics=[study:mae]", "search.metric=mae", "search.samples=3"]
    cli.ok("-m", *keys, *search, "train.steps=5", "tracking.enabled=false", "output_dir=old")
    OutputDir.open(tmp_path / "old").folder(1).write_result(
        FitResult("stopped", steps=3, extra_metrics={"validation_mae": 1e-6})
    )
    store = f"tracking.uri=sqlite:///{tmp_path}/mlflow.db"
    cli.ok("resume", "old", "tracking.enabled=true", "tracking.experiment=other", store)
    cli.ok("resume", sweep(tmp_path / "new", grid({"flow": FLOWS}), lambda p: {}).root)
    scores = sorted(support.results("old")["validation_mae"][[0, 2]])
    with support.running(tmp_path, "ui", "old", "--port", 0) as ui:
        root, link = address(ui)
        page.context.route(lambda url: not url.startswith(root), lambda route: route.abort())
        first_visit(page, link)
        assert list(map(float, column(page, "metrics.`validation_mae`")[:2])) == pytest.approx(
            scores
        )
        (pruned,) = [name for name in column(page, "attributes.`Run Name`") if "pruned" in name]
        assert "pruned: train." in pruned
        page.get_by_role("link", name="sweep over").click()
        page.get_by_text("2 of 2:").first.wait_for()
        page.goto(root + page.get_by_role("link", name="Trial 2").first.get_attribute("href"))
        page.get_by_role("heading").filter(has_text="train.last_layer_speed=").wait_for()
        page.get_by_text("old/trials/2/model.flowgp").wait_for(state="attached")


def test_a_server_with_a_password(cli, tmp_path, page, monkeypatch):
    port, password = support.free_port(), "a-long-s3cret-word"
    uri = f"http://ada:{password}@127.0.0.1:{port}"
    with support.mlflow_server(tmp_path, port, ("ada", password)):
        assert "401" in cli(*support.QUICK, f"tracking.uri={uri.replace('s3', '')}").err
        ran = cli.ok(
            "-m", *support.QUICK, "flow=iaf,planar", f"tracking.uri={uri}", "output_dir=out"
        )
        without = cli("ui", "out")
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
        link = (opened := cli.ok("ui", "out")).out.split()[-1]
        assert link == ran.out.split()[-1] and "MLFLOW_TRACKING_URI" in without.err
        assert password not in "".join([*ran[1:], *opened[1:], *without[1:]])
        login = base64.b64encode(f"ada:{password}".encode()).decode()
        page.set_extra_http_headers({"Authorization": f"Basic {login}"})
        page.goto(link)
        assert sorted(column(page, "params.`flow`")) == ["-", "iaf", "planar"]
    stored = (path for path in (tmp_path / "out").rglob("*") if path.is_file())
    assert not [path for path in stored if password.encode() in path.read_bytes()]


def test_a_folder_that_the_store_lacks_is_named(folder, cli, tmp_path):
    sweep(tmp_path / "out", [{"seed": 0}], lambda p: {})
    ran = cli("ui", "out", "--uri", f"sqlite:///{folder}/mlflow.db", "--port", 0)
    assert ran.code == 1 and "flowgp resume out" in ran.err


def test_the_store_can_come_from_the_environment(folder, tmp_path):
    env = {"MLFLOW_TRACKING_URI": f"sqlite:///{folder}/mlflow.db"}
    with support.running(tmp_path, "ui", "--port", 0, "--experiment", "flowgp", env=env) as ui:
        root, link = address(ui)
        assert "/runs?workflowType=machine_learning" in link
        get = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
        assert b'"flowgp"' in get(f"{root}api/2.0/mlflow/experiments/search?max_results=9").read()
        with pytest.raises(urllib.error.HTTPError, match="404"):
            get(f"{root}ajax-api/3.0/mlflow/assistant/config")
        family = psutil.Process(ui.pid).children(recursive=True)
        assert not [word for each in family for word in each.cmdline() if "mlflow.db" in word]
        ui.terminate()
        assert ui.wait(60) == 0
    support.wait_for(lambda: not alive(family), 10)
    assert list(tmp_path.iterdir()) == [ui.log]


def test_runs_record_what_was_swept_and_what_they_ran_on(folder):
    client, _ = support.mlflow_runs(folder)
    experiment = client.get_experiment_by_name("flowgp").experiment_id
    (run,) = client.search_runs(
        [experiment], """params.flow = 'radial' and params."data.n" = '30'"""
    )
    assert (run.info.run_name, run.data.params["seed"]) == ("flow=radial", "0")
    assert {"version.flowgp", "version.torch", "device", "data_digest"} <= run.data.tags.keys()
    assert len(client.get_metric_history(run.info.run_id, "theta_probability")) == 4
    assert run.data.tags["model_file"] == str(folder / "out/trials/1/model.flowgp")


def test_one_trial_of_a_sweep_has_its_own_report(folder, cli):
    assert cli("report", folder / "out/trials/1").out.startswith("Trial 1: flow=radial")
    assert "The θ posterior" in Page(folder / "out/trials/1/report.html").figures


def test_a_name_keeps_a_null_value_and_drops_an_ignored_key(tmp_path):
    point = {"method": "max_likelihood", "prior": None, "train.steps": None, "train.lr": 1 / 3}
    name, params = records.identity(sweep(tmp_path, [point], lambda p: None), 0)
    assert name == "method=max_likelihood train.steps=null train.lr=0.333333"
    assert float(params["train.lr"]) == 1 / 3


def test_a_missing_store_and_a_taken_port_are_named(cli, tmp_path):
    assert "There is no store at" in cli("ui").err
    assert not list(tmp_path.iterdir())
    assert "sqlite:///runs.db" in cli("ui", "--uri", "runs.db").err
    sqlite3.connect(tmp_path / "mlflow.db").close()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        ran = cli("ui", "--port", port := taken.getsockname()[1])
    assert ran.code == 1
    assert f"Port {port} is taken" in ran.err


def test_no_password_is_printed(cli, tmp_path):
    with socket.socket() as closed:  # bound, and not listening
        closed.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{closed.getsockname()[1]}"
        server = cli("ui", "--uri", f"http://ada:s3cret@{address}")
        uri = f"postgresql+psycopg2://ada:s3cret@{address}/runs"
        database = support.run(tmp_path, "ui", "--port", 0, "--uri", uri, code=1)
    assert f"http://{address}/#/experiments" in server.out
    assert "Cannot open the store" in database.err
    assert "s3cret" not in server.out + server.err + database.out + database.err


def test_a_server_that_fails_shows_the_cause(folder, tmp_path):
    env = {"MLFLOW_TRACKING_URI": f"sqlite:///{folder}/mlflow.db", "MLFLOW_STATIC_PREFIX": "bad"}
    ran = support.run(tmp_path, "ui", "--port", 0, env=env, code=1)
    assert "MLflow's server has ended" in ran.err and "--static-prefix" in ran.err


def test_no_server_outlives_a_command_that_is_killed(folder):
    with support.running(folder, "ui", "--port", 0) as ui:
        address(ui)
        family = psutil.Process(ui.pid).children(recursive=True)
        ui.kill()
        ui.wait()
    assert family and support.wait_for(lambda: not alive(family), 10)
