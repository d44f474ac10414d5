"""Martin Porter's second stemmer for English, with the rules that it has in Snowball 3.1.

Stems are stored, so they must never change. The Snowball library is not used here, because its
stems do change from one release to the next.

A suffix is removed only if enough of the word lies before it. The *first region* of a word is what
follows its first consonant after a vowel. The *second region* is found in the same way, inside the
first.
"""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Final


def _endings(rules: str) -> dict[str, str]:
    """Parses rules of the form `old>new`, longest first. An ending without `>` is just removed."""
    pairs = (rule.partition(">") for rule in rules.split())
    return {old: new for old, _, new in sorted(pairs, key=lambda pair: -len(pair[0]))}


_IRREGULAR: Final = _endings(
    "early>earli gently>gentl idly>idl only>onli singly>singl skies>sky skis>ski ugly>ugli"
) | {word: word for word in ("andes", "atlas", "bias", "cosmos", "howe", "news", "sky")}
_NOT_INFLECTED: Final = re.compile("(exc|proc|succ)eed(ly)?|(cann|earr|even|herr|inn|out)ing")
_DERIVATIONS: Final = _endings(
    "abli>able alism>al aliti>al alli>al anci>ance ation>ate ational>ate ator>ate biliti>ble "
    "bli>ble enci>ence entli>ent fulli>ful fulness>ful iveness>ive iviti>ive ization>ize izer>ize "
    "lessli>less li ogi>og ogist>og ousli>ous ousness>ous tional>tion"
)
_INNER_DERIVATIONS: Final = _endings(
    "alize>al ational>ate ative ful ical>ic icate>ic iciti>ic ness tional>tion"
)
_REMAINDERS: Final = _endings(
    "able al ance ant ate ement ence ent er ible ic ion ism iti ive ize ment ous"
)
# Each of these endings is changed only when it follows one of the given letters.
_ONLY_AFTER: Final = {"li": "cdeghkmnrt", "ogi": "l", "ion": "st"}

# Throughout, Y is a y that serves as a consonant.
_CONSONANT_Y: Final = re.compile("(^|[aeiouy])y")
_VOWEL: Final = re.compile("[aeiouy]")
_SYLLABLE: Final = re.compile("[aeiouy][^aeiouy]")
_PREFIX: Final = re.compile("arsen|commun|emerg|gener|inter|later|organ|past|univers")
_SHORT_END: Final = re.compile("([^aeiouy][aeiouy][^aeiouywxY]|^[aeiouy][^aeiouy]|past)$")
_INFLECTION: Final = re.compile("(eed|ed|ing)(ly)?$")
_DOUBLED_END: Final = re.compile(r"(?<!^[aeo])([bdfgmnprt])\1$")
_FINAL_Y: Final = re.compile("(?<=.[^aeiouy])[yY]$")


@lru_cache(maxsize=1 << 16)
def stem(word: str) -> str:
    """The word must be in lower case, and have no apostrophe."""
    if len(word) < 3 or word in _IRREGULAR:
        return _IRREGULAR.get(word, word)
    if "y" in word:
        word = _CONSONANT_Y.sub(r"\1Y", word)
    prefix = _PREFIX.match(word)
    first = prefix.end() if prefix else _region(word, 0)
    second = _region(word, first)
    word = _FINAL_Y.sub("i", _uninflected(_singular(word), first))
    word = _shortened(word, _DERIVATIONS, first)
    word = _shortened(word, _INNER_DERIVATIONS, second if word.endswith("ative") else first)
    word = _shortened(word, _REMAINDERS, second)
    return _without_silent_end(word, first, second).replace("Y", "y")


def _region(word: str, start: int) -> int:
    syllable = _SYLLABLE.search(word, start)
    return syllable.end() if syllable else len(word)


def _singular(word: str) -> str:
    if word.endswith("sses"):
        return word[:-2]
    if word.endswith(("ied", "ies")):
        return word[:-2] if len(word) > 4 else word[:-1]
    is_plural = word[-1] == "s" and word[-2] not in "su" and _VOWEL.search(word[:-2])
    return word[:-1] if is_plural else word


def _uninflected(word: str, first: int) -> str:
    ending = _INFLECTION.search(word)
    if not ending or _NOT_INFLECTED.fullmatch(word):
        return word
    root = word[: ending.start()]
    if ending[1] == "eed":
        return word if len(root) < first else f"{root}ee"
    if word[1:] == "ying":
        return f"{word[0]}ie"
    if not _VOWEL.search(root):
        return word
    if _DOUBLED_END.search(root):
        return root[:-1]
    is_short = len(root) == first and _SHORT_END.search(root)
    return f"{root}e" if is_short or root.endswith(("at", "bl", "iz")) else root


def _shortened(word: str, endings: Mapping[str, str], region: int) -> str:
    """Only the longest ending that the word has is tried."""
    for old in filter(word.endswith, endings):
        root = word[: -len(old)]
        if len(root) < region or (old in _ONLY_AFTER and root[-1] not in _ONLY_AFTER[old]):
            return word
        return root + endings[old]
    return word


def _without_silent_end(word: str, first: int, second: int) -> str:
    root = word[:-1]
    if word.endswith("e"):
        goes = len(root) >= second or (len(root) >= first and not _SHORT_END.search(root))
    else:
        goes = word.endswith("ll") and len(root) >= second
    return root if goes else word
