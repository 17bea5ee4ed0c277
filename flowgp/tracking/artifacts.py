"""Choose the files that a run gets, and gather them for the upload."""

import shutil
from collections.abc import Callable, Iterable
from pathlib import Path

from flowgp.plots import theta_png
from flowgp.runs.folder import FitFolder
from flowgp.runs.payload import Info
from flowgp.tracking import pyfunc

MODEL, MODEL_FILE, PICTURE = "model", "model.flowgp", "theta.png"
OF_SWEEP = ("results.csv", "report.html", "run.json")
WITHOUT_ROWS = {
    *("config.yaml", "posterior.csv", "relevance.csv", "correlation.csv", "coefficients.csv"),
    *("elbo.csv", "true_theta.csv", PICTURE),
}
"""The files of a fit that hold no rows of its data. Any other is taken to hold some."""
_WITH_TEXT = {"config.yaml", *OF_SWEEP}
"""The files that quote settings or errors, and so may hold a secret."""


def of_fit(folder: FitFolder, info: Info, with_rows: bool, with_model: bool) -> set[str]:
    """The names of the artifacts that the fit's remaining files give."""
    files = {name for name in info.sizes if (folder.path / name).exists()}
    names = files - {MODEL_FILE} if with_rows else files & WITHOUT_ROWS
    names |= {PICTURE} if "relevance.csv" in files else set()
    return names | {MODEL} if with_model and MODEL_FILE in files else names


def stage(source: Path, names: Iterable[str], staged: Path, clean: Callable[[str], str]) -> None:
    """Put these artifacts of the folder `source` into `staged`."""
    for name in names:
        if name == MODEL:
            pyfunc.save(source / MODEL_FILE, staged / name)
        elif name == PICTURE and not (source / name).exists():
            (staged / name).write_bytes(picture(FitFolder(source)))
        elif name in _WITH_TEXT:
            text = (source / name).read_bytes().decode(errors="replace")
            (staged / name).write_bytes(clean(text).encode())
        else:
            shutil.copyfile(source / name, staged / name)


def picture(folder: FitFolder, layout: theta_png.Layout = theta_png.FULL) -> bytes:
    threshold = folder.info().threshold
    assert threshold is not None
    title = "/".join(folder.path.parts[-3 if folder.path.parent.name == "trials" else -1 :])
    return theta_png.draw(folder.relevance(), threshold, folder.true_theta(), title, layout)
