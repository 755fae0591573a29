"""The error of an `Assert` that fails while a tape runs."""

import functools

_MESSAGES: list[str] = []


@functools.cache
def number_of(message: str) -> int:
    """What stands for `message` in this process, since compiled code can only pass numbers."""
    _MESSAGES.append(message)
    return _MESSAGES.index(message)


class FailedCheck(AssertionError, ValueError):
    """It is of both the classes that PyTensor's and PyMC's own checks raise."""

    def __init__(self, message: int | str) -> None:
        super().__init__(message if isinstance(message, str) else _MESSAGES[message])
