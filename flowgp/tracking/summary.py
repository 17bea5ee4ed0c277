"""The description of a sweep's parent run, in Markdown: its warnings and its worst trials."""

from collections.abc import Callable

from flowgp.tracking.messages import Trouble

MOST_KINDS, LENGTH = 8, 200


def of(trouble: Trouble, route: Callable[[int], str | None]) -> str:
    """`route` gives the address of a trial's run within the UI, if it has a run."""

    def link(trial: int) -> str:
        return f"[Trial {trial}](#/{found})" if (found := route(trial)) else f"Trial {trial}"

    notes = [
        f"- **{count:,} of {trouble.finished:,}:** {_code(text)} {', '.join(map(link, trials))}"
        for text, count, trials in trouble.notes[:MOST_KINDS]
    ]
    worst = [f"- {link(trial)}: {_code(text)}" for trial, text in trouble.worst]
    parts = {"Warnings of the finished trials": notes, "The worst trials": worst}
    return "\n\n".join(f"**{head}**\n\n" + "\n".join(rows) for head, rows in parts.items() if rows)


def _code(text: str) -> str:
    """Markdown leaves code as it is, so a user's names stay text."""
    shown = text if len(text) <= LENGTH else f"{text[: LENGTH - 1]}…"
    return f"`{shown.replace('`', chr(39))}`"
