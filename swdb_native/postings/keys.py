"""How inverted lists are named.

A term t has two lists. The one with the *key* 2t holds its positive weights, and the one with the
key 2t + 1 holds its negative weights. Summaries shorten a key to a 16-bit *code*.
"""

from typing import Final

from mypy_extensions import i64

from swdb_native import kernels as c

NO_CODE: Final = 0xFFFF


def list_key(term: i64, weight: float) -> i64:
    if weight < 0:
        return 2 * term + 1
    return 2 * term


def code_of(key: i64) -> i64:
    """Returns a key's code. Past 32,768 terms some keys share one, which only blurs estimates."""
    return c.least((key >> 1 ^ key << 15 & 0x8000) & 0xFFFF, NO_CODE - 1)
