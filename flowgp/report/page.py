"""Write `report.html`: one file with its figures inside, which needs no network or script."""

from collections.abc import Iterable
from pathlib import Path

from flowgp.files import write_atomically
from flowgp.report.comparison import Comparison
from flowgp.runs.output_dir import OutputDir


def write(found: Comparison) -> Path:
    """Write the page of one or more sweeps, finished or not, in the folder of the first."""
    from flowgp.report import sweep_page

    output_dir = found.output_dir
    title = f"Sweep over {', '.join(output_dir.keys)}" if output_dir.keys else "Sweep"
    if len(found.output_dirs) > 1:
        title = f"Comparison of {', '.join(each.root.name for each in found.output_dirs)}"
    return _write(output_dir.root, title, sweep_page.parts(found))


def write_fit(output_dir: OutputDir, trial: int = 0) -> Path:
    """Write the page of a fit, or of one trial of a sweep, in its own folder."""
    from flowgp.report import fit_page

    folder, name = output_dir.folder(trial), output_dir.trials[trial].name()
    title = f"Trial {trial}: {name}" if output_dir.is_sweep else f"Fit {output_dir.root.name}"
    kind = output_dir.trials[trial].kind(folder.result())
    return _write(folder.path, title, fit_page.parts(folder, kind))


def _write(folder: Path, title: str, parts: Iterable[str]) -> Path:
    from flowgp.report import markup

    with markup.drawing():
        html = markup.document(title, parts)
    write_atomically(path := folder / "report.html", html.encode(errors="backslashreplace"))
    return path
