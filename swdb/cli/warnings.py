"""Receives the warnings that the engine sends to the `swdb` logger."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from swdb.cli.output import say


class _Handler(logging.Handler):
    def __init__(self, receive: Callable[[str], None]) -> None:
        super().__init__(logging.WARNING)
        self._receive = receive

    def emit(self, record: logging.LogRecord) -> None:
        self._receive(record.getMessage())


@contextmanager
def _sent_to(receive: Callable[[str], None]) -> Iterator[None]:
    """Sends every warning to `receive` and nowhere else, however logging has been set up."""
    log = logging.getLogger("swdb")
    before, level = (log.handlers, log.propagate, log.disabled), log.level
    log.handlers, log.propagate, log.disabled = [_Handler(receive)], False, False
    log.setLevel(logging.WARNING)
    try:
        yield
    finally:
        log.handlers, log.propagate, log.disabled = before
        log.setLevel(level)


def printed_warnings() -> AbstractContextManager[None]:
    """Prints each warning as a line on standard error."""
    return _sent_to(lambda message: say(f"swdb: warning: {message}"))


@contextmanager
def captured_warnings() -> Iterator[list[str]]:
    """Collects the warnings in a list, and does not print them."""
    messages: list[str] = []
    with _sent_to(messages.append):
        yield messages
