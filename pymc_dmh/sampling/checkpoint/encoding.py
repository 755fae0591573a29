"""Nested values as JSON and arrays in one archive, with no pickles."""

import dataclasses
import json
from typing import IO, Any

import numpy as np
from pymc.step_methods.state import DataClassState
from pymc.util import RandomGeneratorState

_HEADER = "header"


def write(file: IO[bytes], version: int, value: Any) -> None:
    arrays: list[np.ndarray] = []
    header = json.dumps({"format_version": version, "value": _encoded(value, arrays)})
    named: dict[str, Any] = {str(index): array for index, array in enumerate(arrays)}
    named[_HEADER] = np.frombuffer(header.encode(), dtype=np.uint8)
    np.savez(file, **named)


class Archive:
    """Reads all of it at once, which checks the archive's checksums."""

    def __init__(self, file: IO[bytes]) -> None:
        with np.load(file, allow_pickle=False) as archive:
            if archive.zip.testzip() is not None:
                raise ValueError("A checksum is wrong.")
            self._arrays = dict(archive)
        self._header = json.loads(self._arrays[_HEADER].tobytes())
        self.version = self._header["format_version"]

    def value(self) -> Any:
        return _decoded(self._header["value"], self._arrays)


def _encoded(value: Any, arrays: list[np.ndarray]) -> Any:
    """Whatever is not a plain JSON value becomes a list whose first entry says what it is."""
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        arrays.append(np.asarray(value))
        return ["array" if isinstance(value, np.ndarray) else "scalar", len(arrays) - 1]
    if isinstance(value, bytes):
        # A pickle, which a checkpoint never holds.
        return None
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, RandomGeneratorState):
        return ["generator", _encoded([value.bit_generator_state, value.seed_seq_state], arrays)]
    if isinstance(value, DataClassState):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return ["state", type(value).__name__, _encoded(fields, arrays)]
    if isinstance(value, dict):
        return ["dict", {key: _encoded(part, arrays) for key, part in value.items()}]
    if isinstance(value, list | tuple):
        return [
            "list" if isinstance(value, list) else "tuple",
            [_encoded(v, arrays) for v in value],
        ]
    raise TypeError(
        f"A step's state holds a {type(value).__name__}, which a checkpoint cannot. "
        "Use another step for its variables, or no `checkpoint`."
    )


def _decoded(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    match value:
        case ["array", index]:
            return arrays[str(index)]
        case ["scalar", index]:
            return arrays[str(index)][()]
        case ["generator", parts]:
            bits, seeds = _decoded(parts, arrays)
            return RandomGeneratorState(bit_generator_state=bits, seed_seq_state=seeds)
        case ["state", name, fields]:
            return _state_classes(DataClassState)[name](**_decoded(fields, arrays))
        case ["dict", parts]:
            return {key: _decoded(part, arrays) for key, part in parts.items()}
        case ["list", parts]:
            return [_decoded(part, arrays) for part in parts]
        case ["tuple", parts]:
            return tuple(_decoded(part, arrays) for part in parts)
    return value


def _state_classes(base: Any) -> dict[str, Any]:
    """The classes that a checkpoint may name: imported ones that hold a step's state."""
    found = {base.__name__: base}
    for kind in base.__subclasses__():
        found |= _state_classes(kind)
    return found
