"""Makes a record from named fields. Those that are not its id, vector or text are metadata."""

from __future__ import annotations

from typing import Any, Final, NamedTuple

from swdb.errors import InputError, brief
from swdb.formats import tags
from swdb.formats.ids import GuessedIds, as_id
from swdb.formats.notes import listed
from swdb.formats.options import ReadOptions
from swdb.formats.roles import Roles, check, dense_among, is_standard_id, roles_of
from swdb.formats.streams import Stream

NUMBERING_ADVICE: Final = (
    "use --id-field NAME to choose the field with the ids, or --id-field '' to number the records"
)
# Elasticsearch, Qdrant, LangChain, Vespa, Weaviate, Haystack and Pinecone put a record's own fields
# in an object with one of these names.
_ENVELOPES: Final = ("_source", "payload", "kwargs", "fields", "properties", "meta", "metadata")
_MOST_LAYOUTS: Final = 256


class RawRecord(NamedTuple):
    """A record as it was read from a file. Its vectors have not been checked yet."""

    where: str  # This and `number` name its place, as in "notes.jsonl: line" and 7.
    number: int
    id: int | str | None
    vector: Any
    metadata: dict[str, Any] | None
    text: str | None
    size: int  # This is roughly how much of the file it takes.
    is_tagged: bool = False  # The line has `tags.MARK`, so its string terms must stay strings.
    dense: Any = None


class RecordMaker:
    """Makes the records of one file, and says which fields it took for the first of them."""

    def __init__(
        self,
        stream: Stream,
        kind: str,
        unit: str = "line",
        options: ReadOptions | None = None,
        guessed: GuessedIds | None = None,
    ) -> None:
        """`kind` names the file's format for the user, and `unit` is what its records count."""
        self._stream = stream
        self._kind = kind
        self._guessed = guessed if guessed and guessed.is_needed else None
        self._options = options or stream.options
        self._where = f"{stream.name}: {unit}"
        self._roles: dict[tuple[str, ...], Roles] = {}
        self._has_ids: bool | None = None

    def record(self, fields: Any, number: int, size: int) -> RawRecord:
        """Makes a record from an object's fields. It changes `fields`, which must not be reused."""
        try:
            if type(fields) is not dict:
                raise InputError(f"a record must be an object, not {brief(fields)}")
            dense = None
            if is_tagged := tags.MARK in fields:
                dense = fields.pop("dense", None) if fields[tags.MARK] == tags.WITH_DENSE else None
                fields = tags.decode(fields)
            if (roles := self._roles.get(tuple(fields))) is None:
                fields, roles = self._examine(fields)
            vector, text = _take_vector(fields, roles), None
            if roles.dense and dense is None:
                dense = fields.pop(roles.dense)
            elif self._options.dense and dense is None and _is_numbers(vector):
                roles = roles._replace(vector=None, dense=roles.vector)
                dense, vector = vector, None
            for name in roles.texts:
                part = _text(fields[name] if name == roles.id else fields.pop(name), name)
                text = f"{text}\n\n{part}" if text and part else text or part
            if self._guessed and not (roles.id and is_standard_id(roles.id)):
                id = self._guessed.take(fields, self._where, number)
            else:
                id = _take_id(fields, roles, is_needed=bool(self._has_ids))
            metadata = _metadata(fields, roles, is_tagged)
            if self._has_ids != (id is not None):
                self._start(roles, id is not None, metadata)
            return RawRecord(
                self._where, number, id, vector, metadata, text, size, is_tagged, dense
            )
        except InputError as error:
            raise InputError(f"{self._where} {number}: {error}") from None

    def _examine(self, fields: dict[str, Any]) -> tuple[dict[str, Any], Roles]:
        """Finds the roles of new field names, looking inside an envelope if it has to."""
        keys = tuple(fields)
        roles = roles_of(keys, self._options)
        is_first = self._has_ids is None
        try:
            check(roles, keys, self._options, is_first=is_first)
        except InputError:
            envelope = next((x for x in _ENVELOPES if type(fields.get(x)) is dict), None)
            if envelope is None:
                is_paired = self._options.dense_source == "array"
                check(roles, keys, self._options, is_first=is_first, may_be_bare=is_paired)
                return fields, roles
            inner = fields.pop(envelope)
            # LangChain's outer object only names the class that the inner one belongs to.
            outer = {} if envelope == "kwargs" and "lc" in fields else fields
            clashes = {x: inner[x] for x in inner if x in outer and inner[x] != outer[x]}
            return self._examine(inner | outer | ({f"{envelope}_": clashes} if clashes else {}))
        if len(self._roles) >= _MOST_LAYOUTS:
            self._roles.clear()
        self._roles[keys] = roles
        return fields, roles

    def _start(self, roles: Roles, has_id: bool, metadata: dict[str, Any] | None) -> None:
        """Describes the first record. A later one comes here only if it differs about the id."""
        if self._has_ids is not None:
            raise InputError(
                "this record has no id, but those before it have one; " + NUMBERING_ADVICE
                if self._has_ids
                else "this record has an id, unlike those before it; " + NUMBERING_ADVICE
            )
        self._has_ids = has_id
        vector = [x for x in (roles.vector, roles.indices, roles.values) if x]
        parts = [
            f"the id is {brief(roles.id)}" if has_id else "the records are numbered",
            f"the vector is {listed(vector)}" if vector else "",
            f"the dense vector is {brief(roles.dense)}" if roles.dense else "",
            f"the text is {listed(roles.texts)}" if roles.texts else "there is no text",
            f"the metadata is {listed(list(metadata))}" if metadata else "there is no metadata",
        ]
        layout = f"{self._kind}: {'; '.join(filter(None, parts))}"
        self._stream.notes.describe(self._stream.name, layout)
        if metadata and (name := dense_among(list(metadata))) and _is_numbers(metadata[name]):
            advice = f"; to search it, make a collection with --dense {len(metadata[name])}"
            advice = "" if self._options.dense else advice
            cause = f"the field {brief(name)} is read as metadata, not as a dense vector{advice}"
            self._stream.warn("dense", cause)


def _is_numbers(value: object) -> bool:
    """Tells a dense vector from a sparse one, whose list would hold pairs."""
    return type(value) is list and bool(value) and type(value[0]) in (int, float)


def _take_id(fields: dict[str, Any], roles: Roles, *, is_needed: bool) -> int | str | None:
    """LangChain writes a null for the id of a document that has none."""
    if roles.id is None:
        return None
    value = fields.pop(roles.id)
    if (id := as_id(value)) is not None or (value is None and not is_needed):
        return id
    raise InputError(
        f"the id must be a string or a whole number, but {brief(roles.id)} is {brief(value)}; "
        + NUMBERING_ADVICE
    )


def _take_vector(fields: dict[str, Any], roles: Roles) -> Any:
    if roles.indices and roles.values:
        columns = {"indices": fields.pop(roles.indices), "values": fields.pop(roles.values)}
        return None if columns["indices"] is columns["values"] is None else columns
    vector = fields.pop(roles.vector) if roles.vector else None
    return _with_lower_keys(vector) if type(vector) is dict and len(vector) == 2 else vector


def _with_lower_keys(vector: dict[Any, Any]) -> dict[Any, Any]:
    if all(type(key) is str and type(value) is list for key, value in vector.items()):
        return {key.strip().lower(): value for key, value in vector.items()}
    return vector


def _text(text: object, name: str) -> str | None:
    if type(text) is str or text is None:
        return text
    if type(text) is int or type(text) is float:
        return str(text)
    raise InputError(
        f"the text must be a string, but {brief(name)} is {brief(text)}; "
        "use --text-field NAME to choose another field"
    )


def _metadata(rest: dict[str, Any], roles: Roles, is_tagged: bool) -> dict[str, Any] | None:
    """Merges an object named "metadata" with the other fields, unless a name is in both."""
    if roles.metadata:
        inner = rest[roles.metadata]
        if inner is None or (
            type(inner) is dict and not inner.keys() & rest.keys() - {roles.metadata}
        ):
            del rest[roles.metadata]
            return inner if is_tagged and not rest else rest | (inner or {}) or None
    return rest or None
