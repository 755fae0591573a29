"""The package's logger, which one call can silence without silencing other threads."""

import contextlib
import logging
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Literal, NamedTuple

# A child of PyMC's logger, so that it is shown and silenced with PyMC's own messages.
log = logging.getLogger("pymc.dmh")

_IS_QUIET = ContextVar("is_quiet", default=False)
log.addFilter(lambda record: not _IS_QUIET.get())


@contextlib.contextmanager
def silenced(quiet: bool) -> Iterator[None]:
    """If `quiet`, drop what this thread logs inside the block."""
    token = _IS_QUIET.set(quiet or _IS_QUIET.get())
    try:
        yield
    finally:
        _IS_QUIET.reset(token)


class Notice(NamedTuple):
    """What a chain has to tell the user. A run says some topics sooner, or only once."""

    text: str
    topic: Literal["slow", "stuck briefly", "stuck often", "heavy tail", "other"] = "other"
