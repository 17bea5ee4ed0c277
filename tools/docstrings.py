"""Parse a Google-style docstring, and render it as plain Markdown."""

import inspect
from collections.abc import Iterable, Sequence
from typing import Any

from docstring_parser import Docstring, DocstringStyle, parse


def render(documented: Any) -> list[str]:
    """The Markdown blocks of the docstring of a class or a function."""
    doc = _parsed(documented)
    blocks = [description(documented)]
    for section, header in [("param", "Argument"), ("attribute", "After `fit`")]:
        rows = [
            (", ".join(f"`{name}`" for name in names.split(", ")), meaning)
            for names, meaning in entries(documented, section).items()
        ]
        blocks.append(table([header, "Meaning"], rows))
    if doc.returns:
        blocks.append(f"**Returns:** {_one_line(doc.returns.description)}")
    blocks += [f"**Raises** `{e.type_name}`: {_one_line(e.description)}" for e in doc.raises]
    for example in doc.examples:
        for paragraph in (example.description or "").split("\n\n"):
            is_code = paragraph.startswith(">>>")
            blocks.append(f"```pycon\n{paragraph}\n```" if is_code else paragraph)
    return blocks


def description(documented: Any) -> str:
    """The text above the docstring's sections."""
    return (_parsed(documented).description or "").strip()


def entries(documented: Any, section: str) -> dict[str, str]:
    """The description of each "param" or each "attribute". A key may be "several, names"."""
    return {
        entry.arg_name: _one_line(entry.description)
        for entry in _parsed(documented).params
        if entry.args[0] == section
    }


def table(header: Sequence[str], rows: Sequence[Iterable[str]]) -> str:
    """A Markdown table, or nothing if there are no rows."""
    lines = [" | ".join(cell.replace("|", r"\|") for cell in row) for row in [header, *rows]]
    head, *body = (f"| {line} |" for line in lines)
    return "\n".join([head, "|---" * len(header) + "|", *body]) if rows else ""


def _parsed(documented: Any) -> Docstring:
    text = inspect.cleandoc(documented.__doc__ or "")
    # A docstring's links start at the repository's root, and a page's in docs/reference/.
    text = text.replace("](docs/reference/", "](").replace("](docs/", "](../")
    return parse("\n" + text, DocstringStyle.GOOGLE)


def _one_line(text: str | None) -> str:
    return " ".join((text or "").split())
