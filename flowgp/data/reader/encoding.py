"""Detect a text file's encoding, and decode it."""

import codecs
import re

from flowgp.config.data import Reading
from flowgp.data.messages import option, quote
from flowgp.data.reader.cyrillic import is_cyrillic
from flowgp.errors import FlowGPError, warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_EAST_ASIAN = ["cp932", "cp949", "cp950", "gb18030"]
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874)] + _EAST_ASIAN
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_SAMPLE = 1 << 16


def decode(content: bytes, options: Reading, likely: str | None = None) -> str:
    """The text in `content`. A byte-order mark overrides the options, which override a guess.

    `likely` is used instead of a guess if the file is not Unicode and decodes with it.
    """
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    encoding = marked or options.encoding or _unmarked_utf16(content)
    if encoding is None and _is_binary(content):
        raise FlowGPError(
            "The file is not a table that can be read: text (CSV, TSV), xlsx or Parquet."
        )
    try:
        text = content.decode(encoding or "utf-8")
        text.encode()  # some codecs let lone surrogates through
    except LookupError:
        raise FlowGPError(
            f"There is no encoding {quote(str(encoding))}. Try {option('encoding', 'cp1252')}."
        ) from None
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        line = content.count(b"\n", 0, start) + 1
        if marked or encoding:
            advice = "It is damaged." if marked else f"Set {option('encoding', 'NAME')}."
            raise FlowGPError(f"The file is not {encoding} at line {line}. {advice}") from None
        text = _decode_legacy(content, start, line, likely, options.reader_version)
    return text.lstrip("\ufeff").rstrip("\x1a")


def _unmarked_utf16(content: bytes) -> str | None:
    """UTF-16 of mostly ASCII characters has a zero in every other byte."""
    halves = {"utf-16-be": content[0:_SAMPLE:2], "utf-16-le": content[1:_SAMPLE:2]}
    zeros = [name for name, half in halves.items() if 2 * half.count(0) > len(half)]
    return zeros[0] if len(zeros) == 1 else None


def _is_binary(content: bytes) -> bool:
    sample = content[:_SAMPLE]
    return len(re.findall(rb"[\x00-\x08\x0e-\x19]", sample)) > 1 + len(sample) // 25


def _decode_legacy(content: bytes, start: int, line: int, likely: str | None, version: int) -> str:
    window = content[max(start - _SAMPLE, 0) : start + _SAMPLE].decode(errors="replace")
    if len(re.findall("[\x80-\ufffc]", window)) >= 2 * window.count("\ufffd"):
        warn(f"The file is UTF-8 but for stray bytes, first on line {line}, read as cp1252.")
        return content.decode(errors="surrogateescape").translate(_STRAY_BYTES)
    # Digits say nothing of the language, so the guess sees only the cells beyond ASCII.
    cells = re.split(rb"[,;\t\r\n]", content[max(start - 100, 0) : start + _SAMPLE])
    sample = b" ".join(dict.fromkeys(cell for cell in cells if not cell.isascii()))
    if likely and _fits(content, likely):
        encoding = likely
    else:
        encoding = _detect(sample) if version == 1 else _commoner(sample, _detect(sample))
    text = content.decode(encoding, errors="replace")
    example = sample[:30].decode(encoding, errors="ignore")
    warn(
        f"The file is not UTF-8 (line {line}), and was read as {encoding}: {quote(example)}. "
        f"If that looks wrong, set {option('encoding', 'NAME')}."
    )
    return text


def _fits(content: bytes, encoding: str) -> bool:
    """Whether `encoding` decodes the content, and is compatible with ASCII."""
    try:
        content.decode(encoding)
        return b"1,\n".decode(encoding) == "1,\n"
    except (UnicodeError, LookupError):
        return False


def _commoner(sample: bytes, detected: str) -> str:
    """Correct the detector where a few Cyrillic or Chinese words made it pick a rare code page."""
    if is_cyrillic(sample, detected in _EAST_ASIAN):
        return "cp1251"
    if detected in _EAST_ASIAN and re.fullmatch(rb"(?:[\0-\x7f]|[\xa1-\xd7][\xa1-\xfe])+", sample):
        # These are all common Chinese characters. In Korean, those from C9 on would be Hanja.
        leads = re.findall(rb"([\xa1-\xd7])[\xa1-\xfe]", sample)
        if 5 * sum(lead >= b"\xc9" for lead in leads) > len(leads):
            return "gb18030"
    return detected


def _detect(sample: bytes) -> str:
    # Detectors are erratic on a few accents and unit signs, for which cp1252 is the usual source.
    western = not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample)
    if western:
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding
