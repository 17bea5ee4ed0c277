"""A released sweep over a table goes on, however that table reads today."""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

from flowgp import load
from flowgp.cli.predict import read_rows
from flowgp.config.data import Reading
from flowgp.data.sources import read_source
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.trial import TrialCallbacks, execute
from tests.report.sweeps import described
from tests.support import ROOT

TABLE = pd.DataFrame(
    {
        "x": [k * 7 % 20 for k in range(20)],
        "took": pd.to_timedelta(range(20), unit="min").as_unit("ms"),
        "size": ["BIG", *["Big"] * 9, *["цена"] * 10],
        "y": [k % 6 for k in range(20)],
    }
)
QUICK_TABLE = ["data=table", "data.path=table", "data.target=y", "train.steps=5", "output_dir=out"]
DATA = {
    **{"test_fraction": 0.2, "folds": None, "fold": 0, "seed": 0},
    **dict.fromkeys(["encoding", "separator", "decimal", "header_row", "sheet"]),
    **{"missing": [], "categorical": [], "drop": [], "test_path": None},
    **{"name": "table", "path": None, "target": "y"},
}


def released_sweep(content, digest):
    """One of format 1 over a file with this content, whose rows had this digest."""
    (path := Path("table").absolute()).write_bytes(content)
    out = Path(shutil.copytree(ROOT / "tests/released/sweep-1", "out"))
    data = DATA | {"path": str(path), "test_path": str(path)}
    lines = [json.loads(line) for line in (out / "trials.jsonl").read_text().splitlines()]
    changed = (line | {"config": line["config"] | {"data": data}} for line in lines)
    (out / "trials.jsonl").write_text("".join(json.dumps(line) + "\n" for line in changed))
    typed = ["data=table", "data.path=table", "data.test_path=table", "data.target=y", "seed=0,1"]
    manifest = json.loads((out / "run.json").read_text())
    (out / "run.json").write_text(json.dumps(manifest | {"digests": [digest], "overrides": typed}))
    return out


def fitted(output_dir, number):
    config = output_dir.trials[number].config()
    outcome = execute(config, read_source(config.data), TrialCallbacks(lambda *_: None), None, 1)
    output_dir.folder(number).write(outcome)
    return outcome


@pytest.mark.parametrize(
    ("content", "digest"),
    [(TABLE.to_csv(index=False).encode(), "94f091bd003a"), (TABLE.to_parquet(), "0c2587671843")],
    ids=["csv", "parquet"],
)
def test_it_resumes_and_extends_and_says_that_the_table_reads_differently(unrun, content, digest):
    out = released_sweep(content, digest)  # that release knew no durations
    said = unrun("resume", "out").err
    assert "does not read as when this run began" in said and "does not pair them" in said
    assert "does not read as" not in unrun("resume", "out").err
    assert "1 new trial, which makes 3" in unrun("extend", "out", "seed=range(3)").err
    assert "3 new trials" in unrun("extend", "out", "data.groups=null,size").err
    output_dir = OutputDir.open(out)
    assert output_dir.results()[0].status == "finished"

    Path("model").write_bytes(fitted(output_dir, 2).files["model.flowgp"])
    model = load("model")
    assert model.preprocessor_.names == ["x", "took", "size"]
    assert len(model.preprocessor_.levels("size")) == 3
    rows, _ = read_rows(Path("table"), Reading(), model.preprocessor_)
    assert (model.preprocessor_.transform(rows) == model.posterior_.x).all()

    TABLE[1:].to_csv("table", index=False)
    assert "has changed since this run began" in unrun("resume", "out", code=1).err


def test_a_table_that_is_now_refused_can_be_corrected(unrun):
    released_sweep(TABLE.assign(x=["43%", *range(1, 20)]).to_csv(index=False).encode(), "any")
    assert "mixes units" in unrun("resume", "out", code=1).err
    TABLE.to_csv("table", index=False)
    assert "or it has been edited" in unrun("resume", "out").err


def test_another_table_is_not_taken_for_it(unrun):
    released_sweep(TABLE.to_parquet(), "any")
    TABLE[1:].to_csv("other", index=False)
    assert "not a table that" in unrun("resume", "out", "data.path=other", code=1).err
    assert "2 new trials" in unrun("extend", "out", "data.path=other").err


def test_a_new_folder_knows_its_table_by_its_bytes(unrun):
    TABLE.to_csv("table", index=False)
    unrun("-m", *QUICK_TABLE, "seed=0,1")
    (output_dir := OutputDir.open(Path("out"))).update(
        tables=dict.fromkeys(output_dir.manifest["tables"], "as other rules read it")
    )
    assert "read" not in unrun("resume", "out").err


def test_the_report_pairs_no_trials_whose_table_read_differently(unrun):
    TABLE.to_csv("table", index=False)
    unrun("-m", *QUICK_TABLE, "flow=planar,radial", "data.seed=range(5)")
    output_dir = OutputDir.open(Path("out"))
    for number in range(10):
        outcome = fitted(output_dir, number)
        if number < 2:
            outcome.info.data_digest = f"earlier {number}"
            output_dir.folder(number).write(outcome)
    said = described(output_dir)
    assert "different rows, which are not paired" in " ".join(said.split())
    assert re.search(r"± [\d.]+ +3 +(yes|no) ", said), said
