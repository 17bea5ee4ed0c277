"""`report.html`: one file with its figures inside, which needs no network and runs no script."""

from collections.abc import Iterable
from pathlib import Path

from flowgp.files import write_atomically
from flowgp.report.comparison import Comparison
from flowgp.runs.output import Output


def write(found: Comparison) -> Path:
    """The page of one or more sweeps as far as they have come, in the folder of the first."""
    from flowgp.report import sweep_page

    output = found.output
    title = f"Sweep over {', '.join(output.keys)}" if output.keys else "Sweep"
    if len(found.outputs) > 1:
        title = f"Comparison of {', '.join(each.root.name for each in found.outputs)}"
    return _write(output.root, title, sweep_page.parts(found))


def write_fit(output: Output, trial: int = 0) -> Path:
    """The page of a fit, or of one trial of a sweep, in its own folder."""
    from flowgp.report import fit_page

    folder, name = output.folder(trial), output.trials[trial].name()
    title = f"Trial {trial}: {name}" if output.is_sweep else f"Fit {output.root.name}"
    return _write(folder.path, title, fit_page.parts(folder, output.trials[trial].kind()))


def _write(folder: Path, title: str, parts: Iterable[str]) -> Path:
    from flowgp.report import markup

    with markup.drawing():
        html = markup.document(title, parts)
    write_atomically(path := folder / "report.html", html.encode(errors="backslashreplace"))
    return path
