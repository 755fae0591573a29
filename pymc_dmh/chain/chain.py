"""One chain: turns a position into the next draw and its statistics. It knows nothing of PyMC."""

import math
from typing import Any

import numpy as np

from pymc_dmh.adaptation.adapter import start_adapter
from pymc_dmh.adaptation.options import Options
from pymc_dmh.chain.sticking import StickingWatch
from pymc_dmh.kernel.blackbox import BlackBoxDensity
from pymc_dmh.kernel.loop import LOST_TO_GRADIENT, PROBABILITY
from pymc_dmh.kernel.walker import Density, Walker

_LOST_TO_GRADIENT = (
    "DirectionalMetropolis rejected a proposal whose logp is finite because its gradient is not. "
    "If that holds over a region, the draws leave the region out. Look for a `switch` whose unused "
    'branch is NaN, or pass gradient="numeric".'
)


class Chain:
    saved = ("walker", "adapter", "black_box", "watch", "frozen", "reported_gradient")

    def __init__(
        self,
        density: Density,
        opaque: np.ndarray,
        options: Options,
        rng: np.random.Generator,
        conditional: bool,
    ) -> None:
        """`opaque` marks the coordinates that `density` has no gradient for.

        A chain is `conditional` if other steps move other variables between its draws.
        """
        self.black_box = BlackBoxDensity(density, opaque) if opaque.any() else None
        self.walker = Walker(self.black_box or density, rng, opaque.size)
        self.adapter = start_adapter(options, opaque.size, conditional, self.black_box)
        if self.black_box is not None:
            self.black_box.fit_steps(self.adapter.metric)
        self.watch = StickingWatch()
        self.frozen = False
        self.reported_gradient = False

    def place(self, x: np.ndarray) -> bool:
        """Evaluate the density afresh at `x`, and say whether logp is finite there."""
        walker = self.walker
        if walker.logp == -math.inf:
            walker.noise = walker.rng.standard_normal(x.size)
        walker.place(x, *walker.evaluate(x))
        return math.isfinite(walker.logp)

    def draw(self, tune: bool) -> tuple[dict[str, Any], list[str]]:
        """Make the moves of one draw. Returns its statistics and any messages for the user."""
        walker, adapter = self.walker, self.adapter
        messages = []
        if not tune and not self.frozen:
            messages += adapter.finish(walker)
            self.frozen = True
            walker.forget_log()
        kernel = adapter.kernel
        if self.frozen:
            walker.move(kernel, adapter.metric, adapter.moves)
        else:
            adapter.tuning_draw(walker)
        log = walker.take_log()
        totals = log.sum(axis=0)
        if self.frozen and totals[LOST_TO_GRADIENT] and not self.reported_gradient:
            self.reported_gradient = True
            messages.append(_LOST_TO_GRADIENT)
        stats = {
            "acceptance_rate": float(totals[PROBABILITY]) / len(log),
            "lp": walker.logp,
            "scale": kernel.scale,
            "drift": kernel.drift,
            "stretch": kernel.stretch,
            "diverging": self.watch.is_stuck(log),
            "n_steps": self.take_evaluations(),
            "n_moves": len(log),
        }
        return stats, messages

    def take_evaluations(self) -> int:
        """The number of evaluations of the model since this was last asked."""
        calls, self.walker.calls = self.walker.calls, 0
        if self.black_box is not None:
            calls, self.black_box.evaluations = self.black_box.evaluations, 0
        return calls
