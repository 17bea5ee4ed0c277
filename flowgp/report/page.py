"""Write `report.html`: one file with its figures inside, which needs no network or script."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from flowgp.files import write_atomically
from flowgp.report.comparison import Comparison
from flowgp.runs.output_dir import OutputDir

if TYPE_CHECKING:
    from flowgp.report.markup import Part

NAME = "report.html"


class Page(NamedTuple):
    """A page that is yet to be drawn, and where it is to go."""

    title: str
    parts: Iterable["Part"]
    path: Path

    def write(self) -> None:
        from flowgp.report import markup

        with markup.drawing():
            html = markup.document(self.title, self.parts)
        write_atomically(self.path, html.encode(errors="backslashreplace"))


def of_sweeps(found: Comparison, path: Path | None = None) -> Page:
    """The page of one or more sweeps, finished or not. By default it goes in the first's folder."""
    from flowgp.report import sweep_page

    output_dir = found.output_dir
    title = f"Sweep over {', '.join(output_dir.keys)}" if output_dir.keys else "Sweep"
    if len(found.output_dirs) > 1:
        title = f"Comparison of {', '.join(each.root.name for each in found.output_dirs)}"
    path = path or output_dir.root / NAME
    return Page(title, sweep_page.parts(found, path.parent), path)


def of_fit(output_dir: OutputDir, trial: int = 0, path: Path | None = None) -> Page:
    """The page of a fit, or of one trial of a sweep. By default it goes in its own folder."""
    from flowgp.report import fit_page

    own = output_dir.trials[trial]
    title = f"What predicts {own.subject()}"
    title += f". Trial {trial}: {own.name()}" * output_dir.is_sweep
    return Page(
        title, fit_page.parts(output_dir, trial), path or output_dir.folder(trial).path / NAME
    )
