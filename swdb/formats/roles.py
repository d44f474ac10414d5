"""Decides from their names which fields hold a record's id, vector and text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Final, NamedTuple

from swdb.errors import InputError, brief
from swdb.formats.notes import listed
from swdb.formats.options import ReadOptions

# Each list is in order of preference. The standard names match in any letter case. The other names
# also match with spaces, hyphens or underscores in them, as in "Doc No" and "page_content".
_STANDARD_IDS: Final = ("id", "_id", "qid", "query_id", "query-id", "docid", "doc_id", "pid")
_STANDARD_TEXTS: Final = ("text", "contents", "content")
_DOCUMENT_IDS: Final = (
    *("id", "docno", "passageid", "docid", "documentid", "corpusid", "nodeid", "corduid", "pmid"),
    *("queryid", "questionid", "topicid"),
)
_QUERY_IDS: Final = ("id", "queryid", "questionid", "topicid", "qno", "num", "number", "topic")
_DOCUMENT_TEXTS: Final = (
    *("pagecontent", "passage", "passagetext", "segment", "body", "bodytext", "doctext"),
    *("document", "documenttext", "fulltext", "chunktext", "abstract", "paragraph", "sentence"),
)
_QUERY_TEXTS: Final = ("query", "querytext", "question")
# Settings files have these names too, so they mean a text only in a record that has an id.
_WEAK_TEXTS: Final = ("description", "desc", "summary", "review", "comment", "message", "title")
_VECTORS: Final = ("sparsevector", "sparseembedding", "sparsevalues", "toks", "querytoks")
_DENSE: Final = ("dense", "densevector", "denseembedding", "embedding", "embeddings", "emb")
_TITLES: Final = ("title", "headline")
_SPACING: Final = re.compile(r"[\s_-]+")
_KNOWN: Final = {
    *(_SPACING.sub("", name) for name in _STANDARD_IDS + _STANDARD_TEXTS),
    *(_DOCUMENT_IDS + _QUERY_IDS + _DOCUMENT_TEXTS + _QUERY_TEXTS + _WEAK_TEXTS),
    *(_VECTORS + _TITLES + ("vector", "indices", "values")),
}


class Roles(NamedTuple):
    """The names of the fields that hold each part of a record."""

    id: str | None
    texts: tuple[str, ...]
    vector: str | None
    indices: str | None
    values: str | None
    metadata: str | None
    dense: str | None

    @property
    def has_content(self) -> bool:
        return bool(self.texts or self.vector or self.values or self.dense)

    @property
    def has_vectors(self) -> bool:
        return bool(self.vector or self.values or self.dense)

    @property
    def names(self) -> set[str]:
        return {x for x in (self.id, *self.texts, *self[2:]) if x is not None}


@lru_cache(maxsize=256)
def roles_of(keys: tuple[str, ...], options: ReadOptions) -> Roles:
    """Gives each part the field that the options name, or else the best field that there is."""
    names = _Names(keys)
    texts = tuple(dict.fromkeys(filter(None, map(names.given, options.text_fields))))
    id = names.given(options.id_field) if options.id_field else None
    names = _Names([key for key in keys if key != id and key not in texts])
    vector, indices, values = (names.standard(x) for x in ("vector", "indices", "values"))
    if vector or not indices:
        indices = values = None
    text = names.standard(*_STANDARD_TEXTS)
    if not (vector or indices) and (not text or options.purpose == "vectors"):
        vector = names.other(*_VECTORS)
    is_query = options.purpose == "queries"
    if not (text or indices or names.standard("vector")):
        text = names.other(
            *(_QUERY_TEXTS + _DOCUMENT_TEXTS if is_query else _DOCUMENT_TEXTS + _QUERY_TEXTS)
        )
    if options.id_field is None:
        # In MS MARCO, a passage also has the id of the document that it was cut from.
        id = names.standard("id", "_id", "pid") if text == "passage" else None
        id = id or names.standard(*_STANDARD_IDS)
        id = id or names.other(*(_QUERY_IDS if is_query else _DOCUMENT_IDS))
    if not (text or vector or indices) and (id or options.id_field is not None or is_query):
        text = names.other(*("title",) * is_query, *_WEAK_TEXTS)
    if text and not options.text_fields:
        texts = (text,)
    # Pinecone calls its dense vector "values".
    dense = names.other(*_DENSE, *("values",) * (not values)) if options.dense else None
    return Roles(id, texts, vector, indices, values, names.standard("metadata"), dense)


def check(
    roles: Roles,
    keys: Sequence[str],
    options: ReadOptions,
    *,
    is_first: bool,
    may_be_bare: bool = False,
) -> None:
    """Raises `InputError` if these fields do not make a record.

    The first record must have every text field that the options name, which catches a typing error.
    A record `may_be_bare`, with neither a text nor a vector, if a .npy file gives it one.
    """
    names, found = _Names(keys), f"found {listed(keys)}"
    if options.id_field and roles.id is None:
        raise InputError(f"there is no field {brief(options.id_field)} for the id; {found}")
    missing = [name for name in options.text_fields if names.given(name) is None]
    if missing and (is_first or not roles.has_content):
        raise InputError(f"there is no field {brief(missing[0])} for the text; {found}")
    if roles.indices and not roles.values:
        raise InputError(f"a record with 'indices' needs 'values' too; {found}")
    if not (roles.has_content or may_be_bare):
        raise InputError(
            f"a record needs a text or a vector, but no field has a name for one; {found}. "
            "Use --text-field NAME to say which field is the text"
        )


def is_known(key: str, options: ReadOptions) -> bool:
    """Returns whether a field of this name can have a role. It is much quicker than `roles_of`."""
    name, given = key.strip().lower(), (options.id_field, *options.text_fields)
    is_given = any(name == x.strip().lower() for x in given if x)
    joined = _SPACING.sub("", name) if len(name) < 30 else ""
    return is_given or joined in _KNOWN or (options.dense and joined in _DENSE)


def dense_among(keys: Sequence[str]) -> str | None:
    return _Names(keys).other(*_DENSE)


def is_standard_id(key: str) -> bool:
    return key.strip().lower() in _STANDARD_IDS


def title_among(keys: Sequence[str]) -> str | None:
    return _Names(keys).other(*_TITLES)


class _Names:
    def __init__(self, keys: Sequence[str]) -> None:
        self._keys = keys
        self._lower: dict[str, list[str]] = {}
        for key in keys:
            self._lower.setdefault(key.strip().lower(), []).append(key)
        self._joined = {_SPACING.sub("", x): found[0] for x, found in reversed(self._lower.items())}

    def given(self, name: str) -> str | None:
        return name if name in self._keys else self.standard(name.strip().lower())

    def standard(self, *names: str) -> str | None:
        found = next((self._lower[name] for name in names if name in self._lower), None)
        if found and len(found) > 1:
            raise InputError(f"the keys {brief(found[0])} and {brief(found[1])} mean the same")
        return found[0] if found else None

    def other(self, *names: str) -> str | None:
        return next((self._joined[name] for name in names if name in self._joined), None)
