"""When the warm-up learns, and how hard it works in between.

Windows double in length, because PyMC 5 does not tell a step how long tuning lasts.
"""

import math

from pymc_dmh.base.stored import Stored, keys

MAX_MOVES_PER_DRAW = 1000
# Windows end 10, 20, 40, 80, ... draws after the search.
_FIRST_WINDOW_END = 10
# A window is measured under the metric that it then replaces, and a poor one overstates the need
# many times over. So the moves per draw start low, and at most double.
_FIRST_MOVES = 16
# The step size is updated when the moves have grown by this share, within these bounds.
_UPDATE_SHARE = 0.4
_LEAST_UPDATE_MOVES, _MAX_UPDATE_MOVES = 4, 500
# A window that explores aims at so many independent points, within so many moves.
_EXPLORED_POINTS, _EXPLORED_MOVES = 400, 3000
# One move of a shorter step cannot make a nearly independent draw, whatever a window shows.
_LEAST_SINGLE_STEP = 0.8


class Schedule(Stored):
    """Counts the draws of the warm-up, and sets the moves of each."""

    stored = keys("moves", "draws", "window_end", "moves_to_update")

    def __init__(self, fixed_moves: int | None) -> None:
        self._fixed_moves = fixed_moves
        self.moves = fixed_moves or 1
        self.draws = 0
        self.window_end = _FIRST_WINDOW_END
        self.moves_to_update = 1

    @property
    def draws_left(self) -> int:
        """The draws until this window ends."""
        return self.window_end - self.draws

    @property
    def window_is_telling(self) -> bool:
        """Whether the open window is a quarter done, and so half as long as the last."""
        return 8 * self.draws >= 5 * self.window_end

    def open_window(self, mixing_time: float, explores: bool) -> None:
        if self.draws:
            self.window_end *= 2
        # Early draws make more moves than they need, so that a short tuning gets far.
        effort = min(max(6 / math.sqrt(self.draws + 1), 0.3), 2.0)
        if explores:
            effort = max(
                effort, min(_EXPLORED_POINTS, _EXPLORED_MOVES / mixing_time) / self.draws_left
            )
        most = min(max(2 * self.moves, _FIRST_MOVES), MAX_MOVES_PER_DRAW)
        self.moves = self._fixed_moves or min(max(round(effort * mixing_time), 1), most)

    def plan_update(self, moves_learned_from: int) -> None:
        wanted = min(
            _LEAST_UPDATE_MOVES + int(_UPDATE_SHARE * moves_learned_from), _MAX_UPDATE_MOVES
        )
        if wanted >= self.moves:
            # Whole draws, which the loop can then make in one call.
            wanted -= wanted % self.moves
        self.moves_to_update = wanted

    def kept_moves(
        self, mixing_time: float, step: float, is_cautious: bool, is_random_walk: bool
    ) -> int:
        """The moves for each draw after tuning."""
        # Slow mixing is also uneven: the tails lag behind the part that a window shows. So do
        # the tails of a hierarchy's scales, however fast the rest is.
        needed = mixing_time * (2.0 if is_cautious else min(max(mixing_time / 1.8, 1.0), 2.0))
        # A random walk is as quick in the tails as anywhere.
        needed = mixing_time if is_random_walk else needed
        least = 1 if step >= _LEAST_SINGLE_STEP else 2
        return self._fixed_moves or min(max(math.ceil(needed), least), MAX_MOVES_PER_DRAW)
