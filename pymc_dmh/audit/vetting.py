"""Keeps a target only while it agrees with its model, and otherwise builds a plainer one."""

import math
from collections.abc import Iterator

import numpy as np
from pymc.blocking import PointType

from pymc_dmh.audit.checks import Audit, points_around
from pymc_dmh.audit.messages import another, dropped_shortcut
from pymc_dmh.audit.reference import Oracle, Reference
from pymc_dmh.base.log import log
from pymc_dmh.base.unsupported import Unsupported
from pymc_dmh.kernel import walker
from pymc_dmh.kernel.effects.dense import density_of
from pymc_dmh.layers.density import LayeredDensity
from pymc_dmh.model.running.runnable import TapeRefused
from pymc_dmh.model.shortcuts import Request
from pymc_dmh.model.target import Target


class Vetting:
    """Builds the targets of the model that `reference` stands for."""

    def __init__(self, reference: Reference) -> None:
        self.reference = reference
        # The reasons that the log has had. A refit does not repeat them.
        self._said: set[str] = set()

    def build(self, request: Request) -> Target:
        try:
            target = Target(request)
        except Exception as error:
            if isinstance(error, TapeRefused) or not request.replaces_likelihoods:
                raise
            return self._instead(self._plain(request), f"failed with {error!r}")
        return self._vetted(target)

    def conditioned(
        self, target: Target, wanted: Request, point: PointType, is_new: bool
    ) -> Target:
        """`target` with the current data and `point`'s other variables, or one in its place.

        For a chain that `is_new`, the result is as if it had been built from `wanted` just now.
        """
        try:
            target.condition_on(point, thorough=is_new)
            # Other data may suit a shortcut that was dropped.
            is_fallback = target.data_version and not target.request.allows_the_same(wanted)
            is_fit = not is_new or (target.is_as_new and not is_fallback)
        except Unsupported:
            is_fit = False
        except Exception as error:
            if isinstance(error, TapeRefused) or not target.takes_shortcuts:
                raise
            return self._instead(self._plain(_at(wanted, point)), f"failed with {error!r}")
        if not is_fit:
            return self.build(_at(wanted, point))
        if target.vetted_version == target.data_version:
            return target
        target.request = _at(target.request, point)
        return self._vetted(target)

    def _vetted(self, target: Target) -> Target:
        request = target.request
        target.take_differences(np.zeros(target.layout.size, dtype=bool))
        with np.errstate(all="ignore"):
            try:
                if target.takes_shortcuts and (part := self._fault_of(target)):
                    return self._instead(self._plain(request), another(part))
            except Exception as error:
                # An error of the model's own is for the chain to raise.
                if all(_points_of(plain := self._plain(request))):
                    return self._instead(plain, f"failed with {error!r}")
            # A black box's calls may be costly, and it takes differences wherever it must.
            is_black_box = target.lacks_gradient.any() and target.needs_python
            if request.gradient == "auto" and not is_black_box:
                broken = _broken_slopes(target)
                if broken.any() and target.blocks:
                    return self.build(request._replace(blocks=frozenset()))
                target.take_differences(broken)
        target.vetted_version = target.data_version
        target.read_design()
        return target

    def _fault_of(self, target: Target) -> str | None:
        size, effects = target.layout.size, target.effects
        density = LayeredDensity(density_of(effects, size) if effects else target, size)
        audit = Audit(Oracle(self.reference, target), density)
        return audit.around(target.layout.ravel(target.request.start), target.lacks_gradient)

    def _plain(self, request: Request) -> Target:
        """The target that takes no shortcut. Building it raises any error of the model's own."""
        return self.build(request.plain)

    def _instead(self, plain: Target, reason: str) -> Target:
        if reason not in self._said:
            self._said.add(reason)
            log.warning(dropped_shortcut(reason))
        return plain


def _at(request: Request, point: PointType) -> Request:
    start = {name: np.array(point[name], old.dtype) for name, old in request.start.items()}
    return request._replace(start=start)


def _points_of(target: Target) -> Iterator[walker.Point | None]:
    """The target at the start and around it, with None where the model raises."""
    for x in points_around(target.layout.ravel(target.request.start)):
        try:
            yield target.evaluate(x)
        except Exception:
            yield None


def _broken_slopes(target: Target) -> np.ndarray:
    """The coordinates whose gradient is finite at none of several points where logp is."""
    broken, seen = np.ones(target.layout.size, dtype=bool), 0
    for point in _points_of(target):
        if point is not None and math.isfinite(point.logp):
            broken, seen = broken & ~np.isfinite(point.gradient), seen + 1
        if not broken.any():
            break
    return broken & (seen > 1)
