"""What a chain has drawn, and where it stands."""

import bisect
import math
from typing import Any, NamedTuple

import numpy as np
from pymc.blocking import PointType
from pymc.step_methods.compound import flat_statname
from pymc.step_methods.state import DataClassState

from pymc_dmh.base.log import Notice


class Position(NamedTuple):
    """All that a chain needs to go on."""

    # Draws made, tuning included.
    done: int
    point: PointType
    # The step's `sampling_state`.
    state: DataClassState


class Outcome(NamedTuple):
    """What a round has drawn."""

    # A record for each draw.
    rows: np.ndarray
    # None if the round was cut off in the middle of a draw.
    position: Position | None
    messages: list[Notice]
    # Statistics that are Python objects and not None, by draw and name.
    objects: dict[tuple[int, str], Any]


def row_type(point: PointType, stats_dtypes: list[dict[str, Any]]) -> np.dtype:
    """The value variables, and then each step's numeric statistics."""
    fields = [(name, value.dtype, value.shape) for name, value in point.items()]
    for index, stats in enumerate(stats_dtypes):
        kinds = {flat_statname(index, name): np.dtype(kind) for name, kind in stats.items()}
        fields += [(name, kind, ()) for name, kind in kinds.items() if not kind.hasobject]
    return np.dtype([(name, kind.newbyteorder("<"), shape) for name, kind, shape in fields])


def stacked(parts: list[np.ndarray]) -> np.ndarray:
    """Join rows as bytes, since NumPy would compare the fields of every part."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)


class History:
    """Outcomes are only ever appended, so a Ctrl-C cannot leave it in two minds."""

    def __init__(self, first: Outcome) -> None:
        self.outcomes, self.messages = [first], list(first.messages)
        self.first_position: Any = first.position

    def add(self, outcome: Outcome) -> None:
        self.messages += outcome.messages
        self.outcomes.append(outcome)
        if outcome.position is not None and (previous := self.outcomes[-2]).position is not None:
            # A state can be large, and only the last is needed.
            self.outcomes[-2] = previous._replace(position=previous.position._replace(state=None))

    def restate(self, state: DataClassState) -> None:
        """Go on from the last position with this state of the steps."""
        self.outcomes[-1] = self.outcomes[-1]._replace(position=self.position._replace(state=state))

    @property
    def position(self) -> Position:
        """The last from which the chain can go on."""
        return next(b.position for b in reversed(self.outcomes) if b.position is not None)

    @property
    def length(self) -> int:
        """The number of draws, with those of a round that was cut off."""
        last = self.outcomes[-1]
        return self.position.done + (len(last.rows) if last.position is None else 0)

    def rows(self, start: int, stop: int) -> np.ndarray:
        """The rows of those draws, in time that does not grow with the earlier ones."""
        first = bisect.bisect(self.outcomes, float(start), key=_end_of)
        parts, offset = (
            [self.outcomes[0].rows[:0]],
            int(_end_of(self.outcomes[first - 1])) if first else 0,
        )
        for outcome in self.outcomes[first:]:
            parts.append(outcome.rows[max(start - offset, 0) : max(stop - offset, 0)])
            if (offset := offset + len(outcome.rows)) >= stop:
                break
        return stacked(parts)

    def statistic(self, name: str, count: int) -> np.ndarray:
        """One statistic of the first `count` draws, with no copy of the rest of their rows."""
        if name in (self.outcomes[0].rows.dtype.fields or ()):
            return np.concatenate([outcome.rows[name] for outcome in self.outcomes])[:count]
        objects = {
            key: value for outcome in self.outcomes for key, value in outcome.objects.items()
        }
        return np.fromiter((objects.get((draw, name)) for draw in range(count)), dtype=object)


def _end_of(outcome: Outcome) -> float:
    """The draws made by the end of an outcome. Only the last can have been cut off."""
    return math.inf if outcome.position is None else outcome.position.done
