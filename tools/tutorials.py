"""Run the README and the tutorials, and renew the output and the pictures that they show.

`make tutorials` renews all of them. For some: python -m tools.tutorials [PAGE ...]
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

from tools import browser, walkthrough

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs/images"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs/tutorials").glob("*.md"))]
SOURCES = {
    "theta.png": "fit/theta.png",
    "false-positives.png": "friedman/report.html",
    "flow-benchmark.png": "benchmark/report.html",
}
"""Each picture's source file, where its name differs. Of a report, the first figure is taken."""


def renew(page: Path, folder: Path, site: Path) -> None:
    """Run the page in `folder`, and rewrite its output and pictures. pip installs to `site`."""
    outputs = {}
    for command in walkthrough.commands(page, folder):
        print(f"$ {command.line}", flush=True)
        if command.line == "flowgp ui":
            with browser.mlflow_ui(folder) as ui:
                ui.screenshot(path=folder / "comparison.png")
            continue
        local = re.sub(r"\bcluster[.=]\S+", "", command.line)  # the same trials, without Slurm
        output = command._replace(line=local).run(folder, walkthrough.private_installs(site))
        if command.shown:
            outputs[command.span] = output
    text = page.read_text(encoding="utf-8")
    for (start, end), output in reversed(outputs.items()):
        text = text[:start] + output + text[end:]
    page.write_text(text, encoding="utf-8")
    for name in pictures(page):
        _copy_picture(folder / SOURCES.get(name, name), IMAGES / name)


def pictures(page: Path) -> list[str]:
    """The names of the pictures that a tutorial shows and redraws. The README redraws none."""
    return re.findall(r"\.\./images/([\w-]+\.png)", page.read_text(encoding="utf-8"))


def _copy_picture(source: Path, picture: Path) -> None:
    if source.suffix == ".html":
        with browser.new_page() as report:
            report.goto(source.as_uri())
            report.locator("img").first.screenshot(path=picture)
    else:
        shutil.copyfile(source, picture)


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:]) if sys.argv[1:] else PAGES:
        with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as site:
            renew(page, Path(folder), Path(site))
