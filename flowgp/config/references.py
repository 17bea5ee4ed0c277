"""A stored config holds a secret as `${oc.env:NAME}`, a reference to an environment variable.

Only the values that go to the user's own code can hold one: see `run.takes_references`. There,
`\\${oc.env:NAME}` is that very text. Any other `${` in a stored config is text too.
"""

import contextlib
import itertools
import os
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from flowgp.config.passwords import HIDDEN, is_secret, redact
from flowgp.errors import FlowGPError

_REFERENCE = re.compile(r"(\\?)\$\{oc\.env:(\w+)\}")
_INTERPOLATION = re.compile(r"(?<!\\)\$\{[^}]*\}")
_ORDINARY = re.compile(r"(?!.*(?i:api|access|secret|private)).*(key|pass|sig)")
"""Options such as `sort_key` and `low_pass`, whose names only look like those of secrets."""
_SETTING = re.compile(r"([\w.-]+)(=|: *)(?=[^\s$])")
_OWN = re.compile(r"FLOWGP_\w+_SECRET")
"""The variables that flowgp sets itself, for secrets that were given by value."""


def to(variable: str) -> str:
    return f"${{oc.env:{variable}}}"


def map_text(change: Callable[[str, str], Any], value: Any, key: str = "") -> Any:
    """The value with each text in it replaced by `change(its dotted key, the text)`."""
    if isinstance(value, dict):
        return {k: map_text(change, v, f"{key}.{k}".lstrip(".")) for k, v in value.items()}
    if isinstance(value, list):
        return [map_text(change, inner, key) for inner in value]
    return change(key, value) if isinstance(value, str) else value


def revealed(value: Any) -> Any:
    """The value with each reference replaced by its secret."""

    def reveal(found: re.Match[str]) -> str:
        return found[0][1:] if found[1] else exported([found[2]])[found[2]]

    return map_text(lambda _, text: _REFERENCE.sub(reveal, text), value)


def variables_in(text: str) -> set[str]:
    """The variables that the text refers to."""
    return {name for escape, name in _REFERENCE.findall(text) if not escape}


def exported(variables: Iterable[str]) -> dict[str, str]:
    """The values of these variables. Raises an error that names all those that are not set."""
    names = sorted(variables)
    if missing := [name for name in names if name not in os.environ]:
        raise FlowGPError(f"Secrets are not stored. Export {', '.join(missing)}, and try again.")
    return {name: os.environ[name] for name in names}


def escaped(text: str) -> str:
    """Text that only looks like a reference, as it is stored."""
    return _REFERENCE.sub(lambda found: f"\\{found[0]}", text)


def for_omegaconf(stored: str) -> str:
    """Stored text in which OmegaConf interpolates the references, and nothing else."""
    return re.sub(r"\$\{(?!oc\.env:\w+\})", r"\\${", stored)


def stays(key: str, variable: str) -> bool:
    """Whether an option that reads this variable keeps the reference, whatever the value is."""
    in_callback = "callbacks" in key.split(".")[:2]
    return variable != "PWD" and (in_callback or is_secret(key) or is_secret(variable))


def names_a_secret(key: str) -> bool:
    """Whether the value of an option such as `data.token` is a secret, whatever it looks like."""
    name = key.rpartition(".")[2]
    if name.isupper():  # a variable, such as AWS_ACCESS_KEY_ID
        return any(map(is_secret, name.split("_")))
    return is_secret(name) and not _ORDINARY.fullmatch(name)


def hidden(key: str, text: str) -> str:
    """The text of an option, with each secret that it spells out moved to a new variable."""
    if names_a_secret(key) and text and not _INTERPOLATION.search(text):
        return _moved(key, text)
    parts = map(re.escape, redact(text).split(HIDDEN))
    if not (found := re.fullmatch("(.+?)".join(parts), text, re.DOTALL)):
        return text
    taken = [each.span() for each in _INTERPOLATION.finditer(text)]
    for start, end in reversed(found.regs[1:]):
        if text[start:end] != HIDDEN and not any(start < b and a < end for a, b in taken):
            text = text[:start] + _moved(key, text[start:end]) + text[end:]
    return text


def hidden_variable(name: str, text: str) -> str:
    """The value of `hydra.job.env_set.NAME`, or for a secret a reference to that same variable."""
    return to(name) if names_a_secret(name.upper()) or redact(text) != text else text


def masked(text: str) -> str:
    """Arguments or YAML to show. A line is cut where a secret option's value begins."""

    def cut(line: str) -> str:
        ends = (found.end() for found in _SETTING.finditer(line) if names_a_secret(found[1]))
        end = next((end for end in ends if not line.startswith(("null", HIDDEN), end)), None)
        return line if end is None else line[:end] + HIDDEN

    return "\n".join(map(cut, redact(text).split("\n")))


@contextlib.contextmanager
def temporary() -> Iterator[None]:
    """After the block, unset the variables that `hidden` has set within it."""
    before = set(os.environ)
    try:
        yield
    finally:
        for name in filter(_OWN.fullmatch, os.environ.keys() - before):
            del os.environ[name]


def _moved(key: str, secret: str) -> str:
    """A reference to the key's variable. Further secrets of one key get numbered ones."""
    stem, secret = re.sub(r"\W", "_", key, flags=re.ASCII).upper(), secret.replace("\\${", "${")
    names = (f"FLOWGP_{stem}{f'_{n}' * (n > 1)}_SECRET" for n in itertools.count(1))
    return to(next(name for name in names if os.environ.setdefault(name, secret) == secret))
