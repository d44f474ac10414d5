"""Models of sentence-transformers, each of which a process loads once and then shares.

This file has what sparse and dense models have in common.
"""

from __future__ import annotations

import os
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from hashlib import blake2b
from typing import Any, ClassVar, Final, NamedTuple, TypeVar, cast

from swdb.encoders import forking, windows
from swdb.encoders.encoder import Fingerprinted
from swdb.encoders.fingerprints import Fingerprint
from swdb.encoders.sides import Side
from swdb.encoders.turns import FairLock
from swdb.encoders.windows import Window
from swdb.errors import BusyError, Error, InputError
from swdb.extras import require

_Model = TypeVar("_Model", bound="Model")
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

_models: Final[dict[tuple[type[Model], str], Model]] = {}
# Models load one at a time, because the library changes global settings of PyTorch meanwhile.
# A model that is already loaded never needs this lock.
_loading: Final = FairLock()
_is_loading = False


def load(kind: type[_Model], name: str) -> _Model:
    def load_once() -> Model:
        return if_loaded(kind, name) or _models.setdefault((kind, name), _new_model(kind, name))

    return cast(_Model, if_loaded(kind, name) or _loading.run(load_once))


def if_loaded(kind: type[_Model], name: str) -> _Model | None:
    return cast("_Model | None", _models.get((kind, name)))


def _new_model(kind: type[Model], name: str) -> Model:
    """The caller must hold `_loading`."""
    global _is_loading
    if _is_loading:
        raise BusyError(
            f"the model {name!r} cannot be loaded by a call that interrupted the loading of a "
            "model, such as a signal handler or a finalizer; try again when that has finished"
        )
    try:
        _is_loading = True
        return kind(name)
    finally:
        _is_loading = False


class Piece(NamedTuple):
    """A window of the text in some row, and its share of that text's tokens."""

    row: int
    text: str
    tokens: int
    share: float


class Model(Fingerprinted):
    # This lets a model run in half precision. `docs/text.md` has the measurements behind it.
    tolerance = 0.02
    _library_class: ClassVar[str]  # The name of the library's class that loads such a model.
    _if_random: ClassVar[str]  # The likely cause if the model is not repeatable.

    def __init__(self, name: str) -> None:
        super().__init__(name)
        library = require("sentence_transformers", "models", self.label)
        # Earlier versions run whatever code a model's folder names.
        if int(library.__version__.partition(".")[0]) < 6:
            raise InputError(f"{self.label} needs sentence-transformers 6 or later; upgrade it")
        if os.path.isabs(name) and not os.path.exists(name):
            raise InputError(
                f"cannot load {self.label}, because there is no such folder; if the model has "
                f"moved, open the collection with {self.setting}= set to its new folder"
            )
        forking.avoid_lost_thread_pools()
        try:
            network = getattr(library, self._library_class)(name, trust_remote_code=False)
            self._sides = {True: Side(network, "query"), False: Side(network, "document")}
            vocabulary: dict[str, int] = network.tokenizer.get_vocab()
            self._adopt(network, vocabulary)
        except Exception as error:
            raise InputError(f"cannot load {self.label}: {_cause(error)}") from error
        self.lock = FairLock()  # A tokenizer is not safe to share between threads.
        tokens = sorted(vocabulary, key=lambda token: (vocabulary[token], token))
        self._is_on_cpu = str(getattr(network, "device", "cpu")) == "cpu"
        self.identity = blake2b("\0".join(tokens).encode(), digest_size=16).hexdigest()
        self.probes = (*_SENTENCES, *_probes_from(tokens))

    @abstractmethod
    def _adopt(self, network: Any, vocabulary: dict[str, int]) -> None:
        """Notes what this kind of model needs to know about the network that has been loaded."""

    def check_repeatable(self, own: Fingerprint) -> None:
        """Loads a second copy, since the library fills in missing weights at random each time."""
        distance = _loading.run(lambda: _new_model(type(self), self.name).distance(own.samples))
        if distance > _SAME_DEVICE_TOLERANCE:
            _models.pop((type(self), self.name), None)  # The user may mend it and try again.
            raise InputError(
                f"the model {self.name!r} cannot be an encoder, because it gives different vectors "
                "for the same text each time that it is loaded or run. This usually means that "
                + self._if_random
            )

    def _windows(self, side: Side, text: str) -> Iterator[Window]:
        text = text.encode(errors="replace").decode()  # A tokenizer refuses lone surrogates.
        if side.room is None:
            return iter([Window(text, 0)])
        return windows.split(text, partial(self._in_turn, side.count_tokens), side.room)

    def _batches(self, side: Side, texts: Sequence[str]) -> Iterator[list[Piece]]:
        """Groups windows of similar length, as a batch is padded to the length of its longest."""
        pieces = []
        for row, text in enumerate(texts):
            cut = [(x.text, max(1, x.tokens)) for x in self._windows(side, text)]
            total = sum(tokens for _, tokens in cut)
            pieces += [Piece(row, part, tokens, tokens / total) for part, tokens in cut]
        pieces.sort(key=lambda piece: -piece.tokens)
        start = 0
        while start < len(pieces):
            size = _BATCH_TEXTS
            if self._is_on_cpu:
                size = min(size, max(1, _CPU_BATCH_TOKENS // pieces[start].tokens))
            yield pieces[start : start + size]
            start += size

    def _in_turn(self, method: Callable[[Any], _Result], argument: object) -> _Result:
        forking.avoid_lost_thread_pools()
        try:
            return self.lock.run(partial(method, argument))
        except Error:
            raise
        except Exception as error:
            raise InputError(f"{self.label} failed: {_cause(error)}") from error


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
    for key, model in list(_models.items()):
        if model.lock.forget_other_threads():
            del _models[key]
    forking.release()


os.register_at_fork(
    before=_before_fork, after_in_parent=forking.release, after_in_child=_after_fork_in_child
)
