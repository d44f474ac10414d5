"""Checks the settings that a user gives for a collection, and fills in those that they imply."""

from __future__ import annotations

import os
from collections.abc import Mapping, Set
from dataclasses import replace
from itertools import islice
from typing import Any, Final

from swdb import encoders
from swdb.encoders.names import is_bm25
from swdb.errors import InputError, brief
from swdb.params import WEIGHT_ERRORS, BuildParams, choice, count, flag, number
from swdb.records.ids import is_iterable
from swdb.storage.manifest import SETTING_NAMES, Settings
from swdb.vectors.dense import MAX_DENSE_SIZE

_BM25_SETTINGS: Final[dict[str, Any]] = {"index": "flat", "idf": True}
# Every write stores the settings again, so they must stay small.
_MOST_SEARCHABLE: Final = 64
_LONGEST_FIELD: Final = 256


def check_settings(**settings: Any) -> dict[str, Any]:
    """Returns the settings that are not None, in the form in which `Settings` holds them."""
    if unknown := settings.keys() - SETTING_NAMES:
        raise InputError(f"{brief(min(unknown))} is not a setting of a collection")
    given = {name: value for name, value in settings.items() if value is not None}
    if "precision" in given:
        given["precision"] = choice("precision", given["precision"], tuple(WEIGHT_ERRORS))
    if "index" in given:
        given["index"] = choice("index", given["index"], ("wave", "flat"))
    if "budget" in given:
        given["budget"] = number("budget", given["budget"], 1000)
        if given["budget"] == 0:
            raise InputError("budget must be above 0: it is a multiple of the vectors' size")
    if "idf" in given:
        given["idf"] = flag("idf", given["idf"])
    if "encoder" in given:
        given["encoder"] = encoders.check_name(given["encoder"])
    if "searchable" in given:
        given["searchable"] = _check_searchable(given["searchable"])
    if "dense" in given:
        given["dense"] = _check_dense(given["dense"])
    if "metric" in given:
        given["metric"] = choice("metric", given["metric"], ("cosine", "dot"))
    if not isinstance(given.get("build", BuildParams()), BuildParams):
        raise InputError(f"build must be an swdb.BuildParams, not {brief(given['build'])}")
    return given


def new_settings(given: dict[str, Any], dense_size: int = 0) -> Settings:
    """Returns all the settings of a new collection, from the checked ones that were given.

    Unless it is told `dense_size`, it loads a dense model to find the size of its vectors. So call
    it before taking the write lock.
    """
    implied = _BM25_SETTINGS if is_bm25(given.get("encoder")) else {}
    settings = Settings(**implied | given)
    if "metric" in given and not settings.dense:
        raise InputError(
            "metric says how dense vectors are compared, so it needs dense too, such as "
            "dense=384; sparse vectors are always compared by their inner product"
        )
    if settings.searchable and not settings.encodes_texts:
        raise InputError(
            "searchable needs an encoder to turn those fields into vectors; "
            "pass one too, such as encoder='bm25:english'"
        )
    if dense_size or settings.dense_model is None:
        return replace(settings, dense_size=dense_size or int(settings.dense or 0))
    model = encoders.load(settings.dense_model, "dense")
    model.fingerprint()  # This refuses a model that is not repeatable.
    return replace(settings, dense_size=model.size)


def altered_settings(old: Settings, changes: dict[str, Any]) -> Settings:
    """Returns the settings with these unchecked changes, in which None restores the default."""
    given = check_settings(**changes)
    kept = {name: getattr(old, name) for name in SETTING_NAMES if name not in changes}
    if is_bm25(old.encoder) != is_bm25((kept | given).get("encoder")):
        kept = {name: value for name, value in kept.items() if name not in _BM25_SETTINGS}
    if not (kept | given).get("dense"):
        kept.pop("metric", None)
    return new_settings(kept | given, old.dense_size if "dense" in kept else 0)


def _check_dense(dense: object) -> int | str:
    if isinstance(dense, str | os.PathLike):
        return encoders.check_dense_name(dense)
    return count("dense", dense, 1, MAX_DENSE_SIZE)


def _check_searchable(fields: Any) -> tuple[str, ...]:
    if isinstance(fields, str | bytes | Mapping | Set) or not is_iterable(fields):
        raise InputError(
            f"searchable must be a list of field names, such as ['title'], not {brief(fields)}"
        )
    names = list(islice(fields, _MOST_SEARCHABLE + 1))
    if len(names) > _MOST_SEARCHABLE:
        raise InputError(f"searchable can name at most {_MOST_SEARCHABLE} fields")
    for name in names:
        if not isinstance(name, str) or not 0 < len(name) <= _LONGEST_FIELD:
            raise InputError(
                f"a searchable field's name must be a str of 1 to {_LONGEST_FIELD} characters, "
                f"not {brief(name)}"
            )
        if not name.isprintable():
            raise InputError(f"the searchable field {brief(name)} has an unprintable character")
    return tuple(dict.fromkeys(map(str.__str__, names)))
