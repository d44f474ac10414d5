"""Sparse models of sentence-transformers, each of which a process loads once and then shares."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from hashlib import blake2b
from typing import Any, Final, TypeVar

from swdb.encoders import forking, windows
from swdb.encoders.encoder import Encoder
from swdb.encoders.fingerprints import Fingerprint, Vector, heaviest
from swdb.encoders.sides import Side
from swdb.encoders.turns import FairLock
from swdb.encoders.windows import Window
from swdb.errors import BusyError, Error, InputError, brief
from swdb.extras import require
from swdb.vectors import to_batch

_Result = TypeVar("_Result")

# A search waits for one batch, so on a CPU, where larger batches gain little, a batch is limited
# in tokens as well as in texts. The number of texts is the library's own default.
_BATCH_TEXTS: Final = 32
_CPU_BATCH_TOKENS: Final = 2048

_SENTENCES: Final = (
    "The Moon pulls the tides twice a day.",
    "How much did café prices rise in 2019?",
)
_WORDS_IN_PROBE: Final = 16
# Two copies of a model on one device must agree more closely than copies on different devices.
_SAME_DEVICE_TOLERANCE: Final = 0.002

# How long a fork waits for another thread to finish loading a model, and to finish a batch.
_FORK_WAIT_FOR_LOAD: Final = 60.0
_FORK_WAIT_FOR_BATCH: Final = 5.0

_models: Final[dict[str, Model]] = {}
# Models load one at a time, because the library changes global settings of PyTorch meanwhile.
# A model that is already loaded never needs this lock.
_loading: Final = FairLock()
_is_loading = False


def load(name: str) -> Model:
    def load_once() -> Model:
        return _models.get(name) or _models.setdefault(name, _new_model(name))

    return _models.get(name) or _loading.run(load_once)


def if_loaded(name: str) -> Model | None:
    return _models.get(name)


def _new_model(name: str) -> Model:
    """The caller must hold `_loading`."""
    global _is_loading
    if _is_loading:
        raise BusyError(
            f"the encoder {name!r} cannot be loaded by a call that interrupted the loading of a "
            "model, such as a signal handler or a finalizer; try again when that has finished"
        )
    try:
        _is_loading = True
        return Model(name)
    finally:
        _is_loading = False


class Model(Encoder):
    # This lets a model run in half precision. `docs/text.md` has the measurements behind it.
    tolerance = 0.02

    def __init__(self, name: str) -> None:
        super().__init__(name)
        library = require("sentence_transformers", "models", f"the encoder {name!r}")
        # Earlier versions run whatever code a model's folder names.
        if int(library.__version__.partition(".")[0]) < 6:
            raise InputError("an encoder needs sentence-transformers 6 or later; upgrade it")
        if os.path.isabs(name) and not os.path.exists(name):
            raise InputError(
                f"cannot load the encoder {name!r}, because there is no such folder; if the model "
                "has moved, open the collection with encoder= set to its new folder"
            )
        forking.avoid_lost_thread_pools()
        try:
            network = library.SparseEncoder(name, trust_remote_code=False)
            self._sides = {True: Side(network, "query"), False: Side(network, "document")}
            vocabulary: dict[str, int] = network.tokenizer.get_vocab()
        except Exception as error:
            raise InputError(f"cannot load the encoder {name!r}: {_cause(error)}") from error
        self.lock = FairLock()  # A tokenizer is not safe to share between threads.
        tokens = sorted(vocabulary, key=lambda token: (vocabulary[token], token))
        has_token_for_each = sorted(vocabulary.values()) == list(range(len(tokens)))
        self._tokens = tokens if has_token_for_each else []
        self._is_on_cpu = str(getattr(network, "device", "cpu")) == "cpu"
        self.most_terms = getattr(network, "max_active_dims", None)
        self.identity = blake2b("\0".join(tokens).encode(), digest_size=16).hexdigest()
        self.probes = (*_SENTENCES, *_probes_from(tokens))

    def encode(self, texts: Sequence[str], *, queries: bool, as_ints: bool) -> list[Vector]:
        """Terms are the model's tokens, unless it has other dimensions or `as_ints` is set."""
        side = self._sides[queries]
        pieces = [(row, x) for row, text in enumerate(texts) for x in self._windows(side, text)]
        counts, tokens = Counter[int](), Counter[int]()
        for row, window in pieces:
            counts[row] += 1
            tokens[row] += max(1, window.tokens)
        vectors: list[Vector] = [{} for _ in texts]
        for batch in self._batches(pieces):
            encoded = self._run(side, [window.text for _, window in batch], as_ints)
            for (row, window), vector in zip(batch, encoded, strict=True):
                if counts[row] == 1:
                    vectors[row] = vector
                else:
                    share = max(1, window.tokens) / tokens[row]
                    windows.pool(vectors[row], vector, side.pooling, share)
        if most := self.most_terms:
            return [heaviest(vector, most) if len(vector) > most else vector for vector in vectors]
        return vectors

    def probe(self, text: str, *, is_query: bool) -> Vector:
        return self._run(self._sides[is_query], [text], as_ints=True)[0]

    def check_repeatable(self, own: Fingerprint) -> None:
        """Loads a second copy, since the library fills in missing weights at random each time."""
        if (
            _loading.run(lambda: _new_model(self.name).distance(own.samples))
            > _SAME_DEVICE_TOLERANCE
        ):
            _models.pop(self.name, None)  # The user may mend the folder and try again.
            raise InputError(
                f"the model {self.name!r} cannot be an encoder, because it gives different vectors "
                "for the same text each time that it is loaded or run. This usually means that it "
                "is a dense model, or lacks a trained head, so that some of its weights are "
                "random. Make a new collection with a trained sparse model, or with encoder='bm25'"
            )

    def _windows(self, side: Side, text: str) -> Iterator[Window]:
        text = text.encode(errors="replace").decode()  # A tokenizer refuses lone surrogates.
        if side.room is None:
            return iter([Window(text, 0)])
        return windows.split(text, partial(self._in_turn, side.count_tokens), side.room)

    def _batches(self, pieces: list[tuple[int, Window]]) -> Iterator[list[tuple[int, Window]]]:
        """Groups windows of similar length, as a batch is padded to the length of its longest."""
        pieces = sorted(pieces, key=lambda piece: -piece[1].tokens)
        start = 0
        while start < len(pieces):
            size = _BATCH_TEXTS
            if self._is_on_cpu:
                size = min(size, max(1, _CPU_BATCH_TOKENS // max(1, pieces[start][1].tokens)))
            yield pieces[start : start + size]
            start += size

    def _run(self, side: Side, texts: list[str], as_ints: bool) -> list[Vector]:
        matrix = self._in_turn(side.encode, texts)
        vectors = to_batch(matrix, lambda row: f"the vector of {brief(texts[row])}").dicts()
        if as_ints or len(self._tokens) != matrix.shape[1]:
            return vectors
        return [{self._tokens[i]: x for i, x in vector.items()} for vector in vectors]

    def _in_turn(self, method: Callable[[Any], _Result], argument: object) -> _Result:
        forking.avoid_lost_thread_pools()
        try:
            return self.lock.run(partial(method, argument))
        except Error:
            raise
        except Exception as error:
            raise InputError(f"the encoder {self.name!r} failed: {_cause(error)}") from error


def _probes_from(tokens: list[str]) -> list[str]:
    """Makes two texts from across the model's own vocabulary, since it may not know English."""
    words = [word for token in tokens if (word := token.lstrip("#▁Ġ")).isalnum()]
    spread = words[:: max(1, len(words) // (2 * _WORDS_IN_PROBE))]
    return [" ".join(spread[first::2][:_WORDS_IN_PROBE]) for first in (0, 1) if spread[first:]]


def _cause(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:300] or type(error).__name__


def _before_fork() -> None:
    forking.hold([_loading], _FORK_WAIT_FOR_LOAD)
    forking.hold([model.lock for model in list(_models.values())], _FORK_WAIT_FOR_BATCH)


def _after_fork_in_child() -> None:
    """A model that another thread was still inside may be in any state, so it is loaded anew."""
    global _is_loading
    forking.note_child()
    if _loading.forget_other_threads():
        _is_loading = False
    for name, model in list(_models.items()):
        if model.lock.forget_other_threads():
            del _models[name]
    forking.release()


os.register_at_fork(
    before=_before_fork, after_in_parent=forking.release, after_in_child=_after_fork_in_child
)
