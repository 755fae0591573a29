"""The three ways of tuning. Each holds the kernel, the metric and the moves per draw."""

from typing import Protocol

from pymc_dmh.adaptation.options import Options
from pymc_dmh.adaptation.paper import BatchRule, NoAdaptation
from pymc_dmh.adaptation.warmup import Warmup
from pymc_dmh.kernel.blackbox import BlackBoxDensity
from pymc_dmh.kernel.metric import Metric
from pymc_dmh.kernel.proposal import Kernel
from pymc_dmh.kernel.walker import Walker


class Adapter(Protocol):
    metric: Metric
    moves: int

    @property
    def kernel(self) -> Kernel: ...

    def tuning_draw(self, walker: Walker) -> None:
        """Make the moves of one draw, and learn from them."""

    def finish(self, walker: Walker) -> list[str]:
        """Settle the values for good. Returns any messages for the user."""


def start_adapter(
    options: Options, size: int, conditional: bool, black_box: BlackBoxDensity | None
) -> Adapter:
    if options.adapt == "auto":
        return Warmup(options, size, conditional, black_box)
    return BatchRule(options, size) if options.adapt == "admh" else NoAdaptation(options, size)
