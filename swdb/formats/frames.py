"""Finds the records in a JSON object that holds many, as pandas and web services write them."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Final

from swdb.formats.options import ReadOptions
from swdb.formats.roles import roles_of

_CHROMA: Final = {"ids": "id", "documents": "text", "metadatas": "metadata"}


def rows_in(whole: dict[str, Any], options: ReadOptions) -> list[Any] | None:
    """Returns the fields of each record in an object, or None if it is not a set of records."""
    if _is_record(whole, options):
        return None
    if {"ids", "documents"} <= whole.keys():
        names = _CHROMA | ({"embeddings": "dense"} if options.dense else {})
        whole = {name: whole[key] for key, name in names.items() if whole.get(key) is not None}
    values, has_content = list(whole.values()), roles_of(tuple(whole), options).has_content
    if "columns" in whole and whole.keys() - {"index"} == {"columns", "data"}:
        return _split(whole, options)
    if values and all(type(x) is dict for x in values):
        if (has_content or _has_id(whole, options)) and len(set(map(frozenset, values))) == 1:
            rows = [{name: column[key] for name, column in whole.items()} for key in values[0]]
            return _indexed(values[0], rows, options)
        if all(_is_record(x, options) for x in values):
            return _indexed(whole, values, options)
    if has_content and all(type(x) is list and len(x) == len(values[0]) for x in values):
        return [dict(zip(whole, row, strict=True)) for row in zip(*values, strict=True)]
    if type(whole.get("hits")) is dict:  # Elasticsearch answers so.
        values = list(whole["hits"].values())
    lists = [x for x in values if type(x) is list and x and type(x[0]) is dict]
    return lists[0] if len(lists) == 1 and not _has_id(whole, options) else None


def _has_id(fields: dict[str, Any], options: ReadOptions) -> bool:
    return roles_of(tuple(fields), options).id is not None


def _is_record(fields: dict[str, Any], options: ReadOptions) -> bool:
    """In a table that is written by columns, a text's or a vector's field holds many of them."""
    roles = roles_of(tuple(fields), options)
    if roles.texts:
        return type(fields[roles.texts[0]]) not in (dict, list)
    if roles.dense and not (roles.vector or roles.values):
        dense = fields[roles.dense]
        return type(dense) is not dict and not (type(dense) is list and list in map(type, dense))
    content: Any = fields[name] if (name := roles.vector or roles.values) else None
    if type(content) is dict:
        return not roles.values and dict not in map(type, content.values())
    return roles.has_content and not (type(content) is list and dict in map(type, content))


def _split(whole: dict[str, Any], options: ReadOptions) -> list[Any] | None:
    names, data = whole["columns"], whole["data"]
    if not (type(names) is type(data) is list):
        return None
    if not all(type(row) is list and len(row) == len(names) for row in data):
        return None
    rows = [dict(zip(map(str, names), row, strict=True)) for row in data]
    index = whole.get("index")
    is_indexed = type(index) is list and len(index) == len(rows)
    return _indexed(index or (), rows, options) if is_indexed else rows


def _indexed(index: Iterable[Any], rows: list[dict[str, Any]], options: ReadOptions) -> list[Any]:
    """The rows' labels are their ids, unless a field is. A null means that a row lacks a field."""
    found = []
    for label, row in zip(index, rows, strict=True):
        roles = roles_of(tuple(row), options)
        given = {key: x for key, x in row.items() if x is not None or key in roles.names}
        found.append(given if roles.id or options.id_field is not None else {"id": label} | given)
    return found
