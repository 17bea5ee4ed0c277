"""Sweep folders with made-up results, and a reader for the page."""

import base64
import itertools
import json
import re
from html.parser import HTMLParser
from urllib.parse import unquote
from xml.etree import ElementTree

import pandas as pd

from flowgp.config.keys import assign_all
from flowgp.config.run import RunConfig
from flowgp.report import terminal
from flowgp.report.comparison import Comparison
from flowgp.runs.output_dir import OutputDir, Trial
from flowgp.runs.payload import FIELDS
from flowgp.runs.results import ResultsTable

CURVE = "step,elbo\n" + "".join(f"{10 * k},{-100 - 50 * 0.8**k}\n" for k in range(30))


def grid(axes):
    return [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]


def sweep(root, points, score, base=None, search=None):
    """A trial per point. `score` gives the fields of its result, or None if it has not run.

    Among them may be `predictions`, the columns of that file, and `info`, entries of that one.
    """
    base = {"data.name": "simulated"} | (base or {})
    trials = [Trial(k, p, _config(base | p).model_dump_json()) for k, p in enumerate(points)]
    settings = _config(base).model_dump(include={"cluster", "tracking", "search"})
    choices = [{"swept": point} for point in points]
    if search:
        intervals = {k: {"low": 0.0, "high": 1.0} | v for k, v in search["intervals"].items()}
        search = {"repeats": [{}], "choices": choices} | search | {"intervals": intervals}
    manifest = {"kind": "sweep", "keys": list(points[0]), "overrides": [], "search": search}
    with OutputDir.create(root, trials, settings=settings, **manifest) as output_dir:
        for trial in trials:
            if (found := score(trial.swept)) is not None:
                _write(output_dir.folder(trial.number).path, found)
    return OutputDir.open(root)


def compared(*outputs):
    return Comparison([ResultsTable(output_dir) for output_dir in outputs])


def described(*outputs):
    return terminal.describe_sweep(compared(*outputs))


def row(text, start):
    return re.split(r"\s{2,}", next(line for line in text.splitlines() if line.startswith(start)))


def _config(values):
    groups = ("data", "prior", "kernel", "flow")
    named = {f"{k}.name" if k in groups else k: v for k, v in values.items() if v is not None}
    return RunConfig.model_validate(assign_all({}, named))


def _write(folder, found):
    usual = {"status": "finished", "elbo": -100.0, "fit_seconds": 2.0, "steps": 300}
    result = dict.fromkeys(FIELDS) | ({"status": "failed"} if "error" in found else usual) | found
    folder.mkdir(parents=True)
    if predictions := result.pop("predictions", None):
        pd.DataFrame(predictions).to_csv(folder / "predictions.csv", index=False)
    info = {"sizes": {}} | result.pop("info", {})
    if result["elbo"] is not None:
        (folder / "elbo.csv").write_text(CURVE)
    (folder / "info.json").write_text(json.dumps(info))
    (folder / "result.json").write_text(json.dumps(result))


class Page(HTMLParser):
    """A report's `tags`, `text`, `links`, and `figures`: the texts in each, by its description."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.figures = set(), "", {}
        self.path, self.links = path, []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        attributes = dict(attributes)
        if "href" in attributes:
            self.links.append(self.path.parent / unquote(attributes["href"]))
            assert self.links[-1].exists()
        if "src" in attributes:
            kind, _, data = attributes["src"].partition(",")
            assert kind == "data:image/svg+xml;base64"
            texts = ElementTree.fromstring(base64.b64decode(data)).findall(".//{*}text")
            self.figures.setdefault(attributes["alt"], []).extend(text.text for text in texts)

    def handle_data(self, data):
        self.text += data + " "
