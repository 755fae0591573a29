"""The boundary: a PyMC model as logp and gradient of a flat vector."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from pymc_dmh.chain.chain import Posterior
from pymc_dmh.kernel.addresses import Pointer
from pymc_dmh.model.compiled import Compiled, compile_lock
from pymc_dmh.model.data import DataWatch
from pymc_dmh.model.flat import FlatInputs
from pymc_dmh.model.gradients import differentiate
from pymc_dmh.model.layout import Layout
from pymc_dmh.model.randomness import refuse_if_random


class Target:
    """The density of `layout`'s variables, given the model's other variables and its data."""

    def __init__(
        self,
        model: Any,
        variables: Sequence[Any],
        layout: Layout,
        gradient: str,
        compile_kwargs: dict[str, Any],
    ) -> None:
        self.layout = layout
        self._inputs = FlatInputs(model, variables, layout)
        self.others = self._inputs.others
        # Counts the changes of the data and of the other variables.
        self.version = 0
        with compile_lock, model:
            logp = rewrite_pregrad(model.logp())
            refuse_if_random(logp)
            slopes, self.opaque, self.obstacle = differentiate(logp, variables, layout, gradient)
            self.compiled = Compiled(*self._inputs.of([logp, slopes]), compile_kwargs)
        self._data = [v for v in ancestors([logp]) if isinstance(v, SharedVariable)]
        self._watch = DataWatch(self._data)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_watch"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._watch = DataWatch(self._data)

    @property
    def posterior(self) -> Posterior:
        return Posterior(self, self.opaque, self.compiled.work, bool(self.others))

    @property
    def pointer(self) -> Pointer | None:
        return self.compiled.pointer

    def __call__(self, x: np.ndarray, out: np.ndarray) -> float:
        return self.compiled(x, out)

    def condition_on(self, point: Mapping[str, np.ndarray], thorough: bool) -> None:
        """Take up the other variables' values and the current data."""
        changed = self._watch.changed(thorough)
        for name, shared in self.others.items():
            if not np.array_equal(point[name], shared.container.storage[0]):
                # A copy, because PyMC's worker processes overwrite the point in place.
                shared.set_value(np.array(point[name], dtype=shared.dtype), borrow=True)
                changed = True
        if changed:
            self.compiled.bind()
            self.version += 1
