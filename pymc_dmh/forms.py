"""The forms of one model: its target with all the blocks of effects found, or with only some."""

import functools
from collections.abc import Sequence

from pymc import Model
from pymc.blocking import PointType
from pytensor.graph.basic import Variable

from pymc_dmh.adaptation.options import Options
from pymc_dmh.adaptation.posterior import Posterior
from pymc_dmh.audit.checks import Audit
from pymc_dmh.audit.reference import Oracle, Reference
from pymc_dmh.audit.vetting import Vetting
from pymc_dmh.base.lock import compile_lock
from pymc_dmh.model.running.runnable import Backend
from pymc_dmh.model.shortcuts import Blocks, Request
from pymc_dmh.model.target import Target


class Forms:
    """The targets of one model. Each is built when first asked for, and threads share them."""

    def __init__(
        self,
        model: Model,
        variables: Sequence[Variable],
        start: PointType,
        options: Options,
        backend: Backend,
    ) -> None:
        with compile_lock, model:
            self.reference = Reference(model)
        self._vetting = Vetting(self.reference)
        blocks: Blocks = None if options.changes_variables else frozenset()
        self._changes_variables, self.is_distrusted = options.changes_variables, False
        terms, gradient = self.reference.terms, options.gradient
        self._request = Request(model, terms, variables, start, gradient, backend, blocks)
        self._targets: dict[Blocks, Target] = {None: self._vetting.build(self._request)}

    @property
    def main(self) -> Target:
        """The target that each new chain starts on."""
        return self._targets[None]

    def target(self, blocks: Blocks, point: PointType, is_new: bool) -> Target:
        """The target in those `blocks`, with today's data and the other variables of `point`.

        For a chain that `is_new` to it, it is as if it had been built just now.
        """
        blocks = None if self.is_distrusted else blocks
        wanted = self._request if blocks is None else self._request._replace(blocks=blocks)
        with compile_lock:
            if blocks not in self._targets:
                start = self.main.request.start
                self._targets[blocks] = self._vetting.build(wanted._replace(start=start))
            found = self._vetting.conditioned(self._targets[blocks], wanted, point, is_new)
            self._targets[blocks] = found
        return found

    def distrust(self) -> None:
        """A chain has found a fault, so from now on no form takes a shortcut."""
        with compile_lock:
            if not self.is_distrusted:
                self._request = self._request._replace(start=self.main.request.start).plain
                self._targets = {None: self._vetting.build(self._request)}
                self.is_distrusted = True

    def oracle_of(self, target: Target) -> Oracle:
        return Oracle(self.reference, target)

    def posterior_of(self, target: Target) -> Posterior:
        """What a chain is told of a target, with the means to audit any shortcuts."""
        new_audit = functools.partial(Audit, self.oracle_of(target))
        takes_layers = self._changes_variables and not self.is_distrusted
        return target.posterior._replace(
            takes_layers=takes_layers,
            is_distrusted=self.is_distrusted,
            new_audit=new_audit if target.takes_shortcuts or takes_layers else None,
        )
