"""Follow a Markdown page as its reader would: write its files and run its commands.

A fenced block with `title="NAME"` is a file. In a `console` block, `$ ` starts a command, and the
lines below it are its output. Other blocks are only for reading.
"""

import os
import re
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

_BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
_COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
_NOTE = re.compile(r"^Note: .*\n", re.MULTILINE)


class Command(NamedTuple):
    line: str
    shown: str
    """The output that the page shows: either all of it, or none."""
    span: tuple[int, int]
    """Where `shown` stands in the page's text."""

    def run(
        self, folder: Path, env: Mapping[str, str] | None = None, prefix: Sequence[str] = ()
    ) -> str:
        """Run the command, and return its `Note:` lines followed by its standard output.

        Raises unless the exit code is 0, or 1 where the page's output has the word FAILED.
        """
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        done = subprocess.run(
            [*prefix, "bash", "-c", self.line],
            cwd=folder,
            env={**os.environ, "PATH": path, "COLUMNS": "100", "MPLBACKEND": "Agg", **(env or {})},
            capture_output=True,
            text=True,
            timeout=900,
        )
        if done.returncode != int("FAILED" in self.shown):
            raise RuntimeError(f"{self.line} gave {done.returncode}:\n{done.stdout}{done.stderr}")
        return "".join(_NOTE.findall(done.stderr)) + done.stdout


def commands(page: Path, folder: Path) -> Iterator[Command]:
    """The page's commands in order. Its files are written into `folder` as they are passed."""
    text = page.read_text(encoding="utf-8")
    for block in _BLOCK.finditer(text):
        language, title, body = block.groups()
        if title:
            (folder / title).write_text(body, encoding="utf-8")
        elif language == "console":
            for found in _COMMAND.finditer(text, *block.span(3)):
                yield Command(found[1], found[2], found.span(2))


def private_installs(site: Path) -> dict[str, str]:
    """The variables under which `pip install .` goes to `site`, and needs no network."""
    return {
        "PYTHONPATH": os.pathsep.join(filter(None, [str(site), os.environ.get("PYTHONPATH")])),
        "PIP_TARGET": str(site),
        "PIP_NO_INDEX": "1",
        "PIP_NO_BUILD_ISOLATION": "0",  # pip reads this one backwards: 0 switches isolation off
        "PIP_DISABLE_PIP_VERSION_CHECK": "1",
    }
