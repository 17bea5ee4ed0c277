"""A released sweep over a table goes on with the rows and the columns that it had."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from flowgp import load
from flowgp.cli.predict import read_rows
from flowgp.config.data import Reading
from flowgp.data.sources import read_source, source_key
from flowgp.runs.output_dir import OutputDir
from flowgp.runs.trial import TrialCallbacks, execute
from tests.support import ROOT

TABLE = pd.DataFrame(
    {
        "x": [k * 7 % 20 for k in range(20)],
        "took": pd.to_timedelta(range(20), unit="min").as_unit("ms"),
        "size": ["BIG", *["Big"] * 9, *["цена"] * 10],
        "y": [k % 6 for k in range(20)],
    }
)
DATA = {
    **{"test_fraction": 0.2, "folds": None, "fold": 0, "seed": 0},
    **dict.fromkeys(["encoding", "separator", "decimal", "header_row", "sheet"]),
    **{"missing": [], "categorical": [], "drop": [], "test_path": None},
    **{"name": "table", "path": None, "target": "y"},
}


@pytest.mark.parametrize(
    ("content", "digests", "names"),
    [
        (
            TABLE.to_csv(index=False).encode("cp1251"),
            ("94f091bd003a", "8a000cb60b1b"),
            ["x", "size"],
        ),
        (TABLE.to_parquet(), ("0c2587671843", "74720e776dd7"), ["x", "took", "size"]),
    ],
    ids=["csv", "parquet"],
)
def test_it_resumes_and_extends(unrun, content, digests, names):
    (path := Path("table").absolute()).write_bytes(content)
    out = Path(shutil.copytree(ROOT / "tests/released/sweep-1", "out"))
    data = DATA | {"path": str(path), "test_path": str(path)}
    lines = [json.loads(line) for line in (out / "trials.jsonl").read_text().splitlines()]
    changed = (line | {"config": line["config"] | {"data": data}} for line in lines)
    (out / "trials.jsonl").write_text("".join(json.dumps(line) + "\n" for line in changed))
    typed = ["data=table", "data.path=table", "data.test_path=table", "data.target=y", "seed=0,1"]
    manifest = json.loads((out / "run.json").read_text())
    (out / "run.json").write_text(
        json.dumps(manifest | {"digests": digests[:1], "overrides": typed})
    )

    unrun("resume", "out")
    assert "1 new trial, which makes 3" in unrun("extend", "out", "seed=range(3)").err
    assert "3 new trials" in unrun("extend", "out", "data.groups=null,size").err
    output_dir = OutputDir.open(out)
    assert output_dir.results()[0].status == "finished"
    config = output_dir.trials[2].config()
    shared = {k: v for k, v in data.items() if k not in ("test_fraction", "folds", "fold", "seed")}
    assert json.loads(source_key(config.data)).items() >= shared.items()

    outcome = execute(config, read_source(config.data), TrialCallbacks(lambda *_: None), None, 1)
    Path("model").write_bytes(outcome.files["model.flowgp"])
    model = load("model")
    assert (outcome.info.data_digest, model.preprocessor_.names) == (digests[1], names)
    assert len(model.preprocessor_.levels("size")) == 3
    rows = read_rows(path, Reading(), model.preprocessor_)[0]
    assert (model.preprocessor_.transform(rows) == model.posterior_.x).all()
