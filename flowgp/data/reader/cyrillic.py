"""Detect Cyrillic text in cp1251, which encoding detectors miss when it has few words."""

import itertools
import math
import re

# Roughly, in how many of a thousand letters. Those of Ukrainian and Serbian get a modest share.
_PER_MILLE = {
    **{"о": 95, "а": 90, "е": 80, "и": 70, "н": 65, "т": 58, "р": 52, "с": 52, "л": 44, "в": 42},
    **{"к": 42, "м": 32, "д": 30, "і": 30, "п": 27, "у": 27, "я": 20, "ы": 17, "ь": 17, "з": 17},
    **{"г": 16, "б": 16, "й": 14, "ч": 14, "х": 9, "ж": 9, "ц": 8, "ш": 7, "ю": 6, "ф": 5},
    **dict.fromkeys("щэъёїєўјљњћђ", 3),
    **dict.fromkeys("ґџѓќѕ", 1),
}
_VOWELS = set("аеёиоуыэюяіїєъ")
_SHORT_WORD = re.compile("да|мм|см|км|кг|мг|мл|мкм|мкг|шт|к?вт|[км]?гц|млн|млрд|грн|кдж")
_WORD = re.compile(r"[^\W\d_]+")
_FOREIGN_SIGN = re.compile(r"[^\x00-\x7fЀ-ӿ°№«»–—“”„‘’…±µ·€\xa0]")
_CHANCE = 1000 / 32
"""A letter's frequency per thousand, if the bytes were those of another alphabet."""


def is_cyrillic(sample: bytes, against_east_asian: bool) -> bool:
    """Whether the sample reads as words with the letters, vowels and capitals of real ones.

    The evidence is a log likelihood ratio against arbitrary letters. The bytes of Korean and
    Chinese are mostly capitals in cp1251, so capitals have to prove more, and small letters less.
    """
    text = sample.decode("cp1251", errors="replace")
    words = [word for word in _WORD.findall(text) if not word.isascii()]
    if not words or _FOREIGN_SIGN.search(text):
        return False
    if all(len(word) == 1 for word in words):  # the Western à, é and × stand alone too
        return any(set(text.lower()) >= set(pair) for pair in ("мж", "дн"))
    evidence = sum(map(_evidence, words))
    if all(len(word) % 2 == 0 and not word[2:].islower() for word in words):
        return evidence > 2
    has_small_letters = any(word[2:].islower() for word in words)
    return evidence > (-5 if against_east_asian and has_small_letters else -1.5)


def _evidence(word: str) -> float:
    letters = word.lower()
    if _SHORT_WORD.fullmatch(letters) and word[1:].islower():
        return 2.5
    if not _PER_MILLE.keys() >= set(letters):  # an accent in a Latin word
        return -6.0
    if not (word.isupper() or word[1:].islower()):
        return -5.0
    evidence = sum(math.log(_PER_MILLE[letter] / _CHANCE) for letter in letters)
    for first, second in itertools.pairwise(letters):
        evidence += 0.35 if (first in _VOWELS) != (second in _VOWELS) else -0.5
        evidence -= 2 * (first not in _VOWELS if second == "й" else 0)
        evidence -= 2 * (first in _VOWELS and second in "ъыь")
    return evidence - 2 * (letters[0] in "ъыьй") + (word.istitle() and len(word) > 2)
