"""Write the pages of docs/reference/: `python -m tools.reference [--check]`."""

import argparse
from pathlib import Path

from tools import config_reference, plugin_reference, python_reference

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
COMMAND = "python -m tools.reference"
GENERATORS = {
    "config.md": config_reference.page,
    "plugins.md": plugin_reference.page,
    "python.md": python_reference.page,
}


def stale() -> dict[Path, str]:
    """The pages that are missing or out of date, each with the text that it should have."""
    wanted = {FOLDER / name: page() for name, page in GENERATORS.items()}
    return {
        path: text
        for path, text in wanted.items()
        if not path.exists() or path.read_text("utf-8") != text
    }


def check() -> None:
    if names := ", ".join(f"docs/reference/{path.name}" for path in stale()):
        raise SystemExit(f"Out of date: {names}. Run `make docs` or `{COMMAND}`, and commit.")


def refresh() -> None:
    for path, text in stale().items():
        path.write_text(text, "utf-8")
        print(f"Wrote docs/reference/{path.name}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog=COMMAND, description="Write the reference pages.")
    parser.add_argument("--check", action="store_true", help="fail if one is out of date instead")
    if parser.parse_args().check:
        check()
    else:
        refresh()
