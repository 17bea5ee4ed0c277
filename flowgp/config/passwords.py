"""Keep passwords and tokens out of files and messages."""

import os
import re
from collections.abc import Collection, Iterator
from urllib.parse import quote, unquote, urlsplit

HIDDEN = "***"
_URI = re.compile(r"""(?<![\w+.-])[a-z][\w+.-]*://\S*[^\s'"),.\]}]""", re.IGNORECASE)
_LOGIN = re.compile(r"([^/?#:\[]*:(?!\d*(?:/|$)).*?)@[^@?]*(?:\?[\w-]+=|$)|([^/?#]*)@")
"""Passwords are typed without escapes, and must be quoted before the URI can be parsed."""
_SECRET_NAME = re.compile(
    r"(pass(word|wd|phrase)?|pwd|secret|token|key|credentials?|auth|sig(nature)?)$", re.IGNORECASE
)
_FOLDERS = "PWD", "OLDPWD"
_SHORTEST = 8
"""A shorter secret is masked only within its URI: elsewhere it could be any word."""


def is_secret(name: str) -> bool:
    """Whether a variable or an option of this name holds a secret, as `API_TOKEN` does."""
    return bool(_SECRET_NAME.search(name))


def redact(text: str, uri: str = "", variables: Collection[str] = ()) -> str:
    """Mask the secrets of each URI in `text`, and anywhere those of `uri` and the environment.

    A variable holds a secret if its name says so, or if it is among `variables`.
    """
    text = _URI.sub(lambda found: _masked(found[0]), text)
    names = [name for name in os.environ if is_secret(name) and name not in _FOLDERS]
    known = [os.environ.get(name, "") for name in (*names, *variables)]  # a thread may unset one
    for each in (uri, os.environ.get("MLFLOW_TRACKING_URI", "")):
        known += [form for _, secret in _secrets(each) for form in (secret, unquote(secret))]
    for secret in sorted(known, key=len, reverse=True):
        text = text.replace(secret, HIDDEN) if len(secret) >= _SHORTEST else text
    return text


def _masked(uri: str) -> str:
    for before, secret in _secrets(uri):
        uri = uri.replace(before + secret, before + HIDDEN, 1)
    return uri


def _secrets(uri: str) -> Iterator[tuple[str, str]]:
    """Each secret of the URI as it is written there, after the text that leads up to it."""
    scheme, _, rest = uri.partition("://")
    login = found[1] or found[2] if (found := _LOGIN.match(rest)) else ""
    address = rest.removeprefix(f"{login}@")
    parts = urlsplit(f"//{quote(login, safe=':')}@/{address}", allow_fragments=False)
    user = unquote(parts.username or "")
    if parts.password:
        yield f"{user}:", unquote(parts.password)
    elif user and "http" in scheme.lower():  # a token in the place of the user's name
        yield "://", user
    for name, _, value in (option.partition("=") for option in re.split("[&;]", parts.query)):
        if value and is_secret(name):
            yield f"{name}=", value
