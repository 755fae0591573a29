"""Keeps a target only while it agrees with its model, and otherwise builds a plainer one."""

import logging
import math
import textwrap
from collections.abc import Iterator, Mapping

import numpy as np

from pymc_dmh.chain.audit import Audit, points_around
from pymc_dmh.kernel.effects.density import EffectsDensity
from pymc_dmh.kernel.walker import Point
from pymc_dmh.model.target import Request, Target

_log = logging.getLogger("pymc.dmh")


def build_target(request: Request) -> Target:
    try:
        target = Target(request)
    except Exception as error:
        if not (request.reparameterize or request.replace_likelihoods):
            raise
        return _in_place_of_shortcuts(_plain(request), f"failed with {error!r}")
    return _vetted(target)


def conditioned(target: Target, point: Mapping[str, np.ndarray], thorough: bool) -> Target:
    """`target` with the current data and `point`'s other variables, or one to use in its place."""
    try:
        target.condition_on(point, thorough)
    except Exception as error:
        if not target.takes_shortcuts:
            raise
        return _in_place_of_shortcuts(_plain(_request_at(target, point)), f"failed with {error!r}")
    if target.vetted_version == target.data_version:
        return target
    target.request = _request_at(target, point)
    return _vetted(target)


def _request_at(target: Target, point: Mapping[str, np.ndarray]) -> Request:
    start = {name: np.array(point[name], old.dtype) for name, old in target.request.start.items()}
    return target.request._replace(start=start)


def _vetted(target: Target) -> Target:
    request = target.request
    with np.errstate(all="ignore"):
        try:
            if target.takes_shortcuts and (part := _audit(target)):
                reason = f"gave another {part} than the model's own"
                return _in_place_of_shortcuts(_plain(request), reason)
        except Exception as error:
            # An error of the model's own is for the chain to raise.
            if all(_points_of(plain := _plain(request))):
                return _in_place_of_shortcuts(plain, f"failed with {error!r}")
        # A black box's calls may be costly, and it takes differences wherever it must.
        if request.gradient == "auto" and not (target.lacks_gradient.any() and target.needs_python):
            broken = _broken_slopes(target)
            if broken.any() and target.has_effects:
                return build_target(request._replace(reparameterize=False))
            target.take_differences(broken)
    target.vetted_version = target.data_version
    return target


def _audit(target: Target) -> str | None:
    size, effects = target.layout.size, target.posterior.effects
    audit = Audit(target, target, effects and EffectsDensity(effects, size), size)
    return audit.around(target.layout.ravel(target.request.start))


def _plain(request: Request) -> Target:
    """If a fault is the model's, this raises it."""
    return build_target(request._replace(reparameterize=False, replace_likelihoods=False))


def _in_place_of_shortcuts(plain: Target, reason: str) -> Target:
    reason = textwrap.shorten(reason, 200)
    _log.warning(
        f"DirectionalMetropolis: its faster form of this model {reason}, so it uses PyTensor's "
        "own graph. The draws are right, but may come more slowly. Please report this."
    )
    return plain


def _points_of(target: Target) -> Iterator[Point | None]:
    """At the start and around it, with None where the model raises."""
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
