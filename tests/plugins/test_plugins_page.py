"""docs/plugins.md, followed from an empty folder."""

import os
import re
import runpy
import subprocess
from pathlib import Path

import pytest

from tests.support import FLOWGP, ROOT, mlflow_runs, results

PAGE = (ROOT / "docs/plugins.md").read_text(encoding="utf-8")
BLOCKS = re.findall(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', PAGE, re.MULTILINE | re.DOTALL)


@pytest.mark.slow
def test_the_page_leads_from_an_empty_folder_to_a_sweep(tmp_path, monkeypatch):
    folder, site = tmp_path / "flowgp-coupling", tmp_path / "site"
    folder.mkdir()
    env = os.environ | {
        "PATH": f"{Path(FLOWGP).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(site),
        "PIP_TARGET": str(site),
        "PIP_NO_INDEX": "1",
        "PIP_NO_BUILD_ISOLATION": "0",  # pip reads this one backwards: 0 switches isolation off
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
    }
    for language, title, text in BLOCKS:
        if title:
            (folder / title).write_text(text, encoding="utf-8")
        elif language == "console":
            command, shown = re.fullmatch(r"\$ ((?:.*\\\n)*.*)\n([\s\S]*)", text).groups()
            done = subprocess.run(
                command, shell=True, cwd=folder, env=env, capture_output=True, text=True
            )
            assert done.returncode == 0, done.stdout + done.stderr
            assert done.stdout.startswith(shown)

    table = results(folder / "comparison")
    assert table.groupby("flow").size().to_dict() == {"coupling": 2, "sylvester": 2}
    assert (table["status"] == "finished").all() and table["elbo"].is_unique
    assert set(table["mlflow_run_id"]) <= {run.info.run_id for run in mlflow_runs(folder)[1]}

    monkeypatch.syspath_prepend(site)
    runpy.run_path(str(folder / "test_coupling.py"))["test_it_conforms"]()
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, title, text in BLOCKS:
        if language == "python" and not title:
            exec(text, names)
    assert names["model"].sample_posterior(10)["tau"].std() > 0
