"""The query side or the document side of a model of sentence-transformers.

The two sides of one model can differ in their prompt, tokenizer, window and pooling.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, Final

from swdb.encoders.windows import Pooling

# The names under which the library looks for each side's prompt, in its order.
_PROMPT_NAMES: Final = {"query": ("query",), "document": ("document", "passage", "corpus")}


class Side:
    """Only one thread at a time may call its methods, because they change the tokenizer's state.

    Attributes:
        room: how many tokens of a text the model reads, or None if it has no limit.
        pooling: how the model combines the vectors of a text's tokens.
    """

    def __init__(self, network: Any, task: str) -> None:
        modules = list(_modules(network, task))
        self._encode = getattr(network, f"encode_{task}")
        self._tokenizer: Any = getattr(modules[0], "tokenizer", None)
        self._prompt = _prompt(network, task)
        self._takes_media = not {*getattr(network, "modalities", ())} <= {"text", "message"}
        self._overhead = 0
        self.pooling = _pooling(modules)
        self.room = _window(modules[0], task)
        if self.room is not None:
            self._overhead = self.count_tokens("")
            self.room -= self._overhead
            if self.room < 1:
                raise ValueError(f"its {task} prompt leaves no room for a text")

    def count_tokens(self, text: str) -> int:
        """Counts the tokens that the text adds to the prompt and the model's special tokens."""
        with _keeping_settings(self._tokenizer):
            tokenized = self._tokenizer(self._prompt + text, truncation=False, verbose=False)
        return len(tokenized["input_ids"]) - self._overhead

    def encode(self, texts: list[str], **options: object) -> Any:
        """Returns a matrix with a row for each text. The model ignores what does not fit."""
        # Given a bare text that is the path or the URL of an image, the library would load that.
        inputs = [{"text": text} for text in texts] if self._takes_media else texts
        with _keeping_settings(self._tokenizer):
            return self._encode(inputs, show_progress_bar=False, **options)


def _modules(module: Any, task: str) -> Iterator[Any]:
    """Yields the modules that a text passes through, following the task's route in a `Router`."""
    if hasattr(module, "route_mappings"):
        keys = ((task, "text"), (task, None), (None, "text"), (None, None))
        names = (*map(module.route_mappings.get, keys), task, "text", module.default_route)
        module = next(module.sub_modules[x] for x in names if x and x in module.sub_modules)
    if isinstance(module, Iterable):
        for child in module:
            yield from _modules(child, task)
    else:
        yield module


def _prompt(network: Any, task: str) -> str:
    prompts = getattr(network, "prompts", {})
    names = (*_PROMPT_NAMES[task], getattr(network, "default_prompt_name", None))
    return next((prompts[name] or "" for name in names if name in prompts), "")


def _window(module: Any, task: str) -> int | None:
    """Returns the least of the limits at which the first module can be set to cut a text."""
    options = getattr(module, "processing_kwargs", None) or {}
    limits = [options.get(group, {}).get("max_length") for group in ("text", "common")]
    limits += [getattr(module, name, None) for name in (f"{task}_length", "max_seq_length")]
    # A static embedding reads any number of tokens, and gives its limit as infinity.
    return min((x for x in limits if x and x < math.inf), default=None)


def _pooling(modules: list[Any]) -> Pooling:
    for module in modules:
        # SPLADE's pooling has a strategy. A dense pooling before an autoencoder has a mode.
        mode = getattr(module, "pooling_strategy", None) or getattr(module, "pooling_mode", None)
        if mode is not None:
            return "max" if mode == "max" else "sum" if mode == "sum" else "mean"
    return "max"  # A static embedding gives a token its weight once, however often it occurs.


@contextmanager
def _keeping_settings(tokenizer: Any) -> Iterator[None]:
    """Puts back a tokenizer's truncation and padding, which each call sets before it tokenizes.

    A signal handler or a finalizer may have interrupted another call between those two steps.
    """
    backend = getattr(tokenizer, "backend_tokenizer", None)
    if backend is None:
        yield
        return
    truncation, padding = backend.truncation, backend.padding
    try:
        yield
    finally:
        backend.enable_truncation(**truncation) if truncation else backend.no_truncation()
        backend.enable_padding(**padding) if padding else backend.no_padding()
