"""Chooses the settings of a collection that an import creates, from its options and its records."""

from __future__ import annotations

from typing import Any, NamedTuple

import swdb
from swdb.errors import brief
from swdb.formats import Chunk
from swdb.formats.roles import title_among


class NewSettings(NamedTuple):
    settings: dict[str, Any]
    notes: list[str]  # These tell the user about the settings that no option gave.


def new_settings(
    name: str, given: dict[str, Any], exported: dict[str, Any] | None, first: Chunk | None
) -> NewSettings:
    """Adds an export's settings to the given ones, or else makes the records' title searchable."""
    if exported is not None and (taken := {x: exported[x] for x in exported if x not in given}):
        try:
            settings = _parsed(taken) | given
            with swdb.open(maintenance="manual") as db:
                db.collection(name, **settings)
        except (swdb.InputError, TypeError) as error:
            raise swdb.InputError(f"the settings in the export cannot be used: {error}") from None
        shown = ", ".join(f"{setting}={brief(value, 200)}" for setting, value in taken.items())
        return NewSettings(settings, [f"The new collection gets the export's settings: {shown}."])
    settings, notes = dict(given), []
    if first is not None and (title := _title_of(first, given)):
        # Plain "bm25" promises the same vectors in every release, for the same command.
        if str(given.get("encoder")).lower() == "bm25" and not isinstance(given.get("dense"), str):
            notes.append(
                f"The field {brief(title)} will not be searched. To search it along with the text, "
                "make the collection with --encoder bm25:english."
            )
        else:
            settings["searchable"] = [title]
            notes.append(
                f"The new collection makes the field {brief(title)} searchable along with the text."
            )
    if first is not None and first.dense is not None and "dense" not in given:
        settings["dense"] = next(len(x) for x in first.dense if x is not None)
        notes.append(f"The new collection takes dense vectors of {settings['dense']:,} values.")
    return NewSettings(settings, notes)


def exported_settings(collection: swdb.Collection) -> dict[str, Any]:
    """Returns, in a form for JSON, the settings that a new collection would not have anyway."""
    settings = collection.stats()["settings"]
    with swdb.open(maintenance="manual") as db:
        usual = db.collection().stats()["settings"]
    # An encoder changes the defaults of other settings, so with one they are all stated.
    stated = ("index", "idf") if settings["encoder"] else ()
    found = {name: x for name, x in settings.items() if x != usual[name] or name in stated}
    if "build" in found:
        found["build"] = {name: x for name, x in found["build"].items() if x is not None}
    return found


def _parsed(settings: dict[str, Any]) -> dict[str, Any]:
    if "build" not in settings:
        return settings
    return settings | {"build": swdb.BuildParams(**settings["build"])}


def _title_of(chunk: Chunk, given: dict[str, Any]) -> str | None:
    """Returns the name of the field with a title, among the records that will be encoded."""
    lacks_vectors = chunk.vectors is None or isinstance(chunk.vectors, list)
    if not (isinstance(given.get("dense"), str) or (given.get("encoder") and lacks_vectors)):
        return None
    fields = {x: None for row in chunk.metadata or () if row for x in row if type(row[x]) is str}
    title = title_among(list(fields))
    return title if title and title.isprintable() else None
