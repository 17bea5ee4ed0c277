"""Keep the password of a URI out of files and messages."""

import re
from urllib.parse import unquote

HIDDEN = "***"
_PASSWORD = re.compile(r"(://[^:/@\s]*:)(\S+)(?=@)|([?&;](?:password|pwd)=)([^&;\s]+)", re.I)


def redact(text: str, uri: str = "") -> str:
    """Mask the password of each URI in `text`, and that of `uri` wherever it appears."""
    for match in _PASSWORD.finditer(uri):
        password = match[2] or match[4]
        text = text.replace(password, HIDDEN).replace(unquote(password), HIDDEN)
    return _PASSWORD.sub(lambda match: (match[1] or match[3]) + HIDDEN, text)
