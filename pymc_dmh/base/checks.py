"""Checks of numeric arguments, with errors that name the argument."""

import math
import numbers
from typing import Any

import numpy as np


def checked_number(
    option: str, value: Any, allow_zero: bool = False, below: float = math.inf
) -> float:
    wanted = "0 or more" if allow_zero else "above 0"
    if below < math.inf:
        wanted += f" and below {below}"
    message = f"`{option}` must be a finite number, {wanted}; got {value!r}."
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(message)
    number = float(value)
    if not (0 < number < below or (allow_zero and number == 0)):
        raise ValueError(message)
    return number


def checked_count(option: str, value: Any, alternative: str = "", least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(
            f"`{option}` must be an integer of {least} or more{alternative}; got {value!r}."
        )
    return int(value)
