"""The three ways of tuning. Each holds the kernel, the metric and the moves per draw."""

from typing import Protocol

from pymc_dmh.adaptation.mixing import Need
from pymc_dmh.adaptation.options import Options
from pymc_dmh.adaptation.paper import BatchRule, NoAdaptation
from pymc_dmh.adaptation.problem import Problem
from pymc_dmh.adaptation.warmup import Warmup
from pymc_dmh.base.log import Notice
from pymc_dmh.kernel.metric import Metric
from pymc_dmh.kernel.proposal import Kernel
from pymc_dmh.kernel.walker import Point, Walker


class Adapter(Protocol):
    @property
    def metric(self) -> Metric: ...

    @property
    def moves(self) -> int: ...

    @property
    def kernel(self) -> Kernel: ...

    def tuning_draws(self, walker: Walker, most: int) -> Point:
        """Make from one to `most` draws that start with one kernel, and learn from them."""

    def kept_draws(self, walker: Walker, most: int) -> Point:
        """Make from one to `most` draws with the values as they are."""

    def finish(self, walker: Walker) -> list[Notice]:
        """Settle the values for good. Returns any messages for the user."""

    def take_need(self) -> Need | None:
        """What tuning has found of the moves for a draw, if it has since this was last asked."""


def start_adapter(options: Options, problem: Problem) -> Adapter:
    if options.adapt == "auto":
        return Warmup(options, problem)
    return (BatchRule if options.adapt == "admh" else NoAdaptation)(options, problem.size)
