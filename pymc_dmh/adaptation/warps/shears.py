"""Finds the scales that trade off, the share that each has in their sum, and what follows those."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pymc_dmh.adaptation.warps.roughness import roughness
from pymc_dmh.kernel.walker import Point
from pymc_dmh.kernel.warps.shear import NO_SHEAR, Shear

# The candidates for the logit of a newcomer's share, first roughly and then around the best.
_LOGITS, _REFINEMENTS = np.arange(-4.0, 4.5, 1.0), np.arange(-0.6, 0.7, 0.2)
# A shear must take away this much roughness, and this share of it.
_LEAST_GAIN, _LEAST_SHARE = 0.1, 0.15
# Scales on one ridge have slopes that rise and fall together.
_LEAST_CORRELATION = 0.2
_MAX_PAIRS, _ROWS_A_SCALE = 6, 8


class _Trial(NamedTuple):
    roughness: float
    # Among the scales, with their shares at the median.
    members: list[int]
    shares: np.ndarray
    # The slopes of S and then of each other scale, in the shares of all members but the first.
    slopes: np.ndarray


def fit_shear(points: Point, scales: np.ndarray, powers: np.ndarray) -> Shear:
    """The best pair, and then any more that help. `powers` are 0 for what is no plain scale."""
    if np.count_nonzero(powers) < 2 or len(points.x) < _ROWS_A_SCALE * scales.size:
        return NO_SHEAR
    centres, units = np.median(points.x[:, scales], axis=0), np.where(powers == 0, 1.0, powers)
    logs, slopes = (points.x[:, scales] - centres) * units, points.gradient[:, scales] / units
    if not _LEAST_GAIN < (least := float(roughness(logs, slopes))) < np.inf:
        return NO_SHEAR
    alike, best = np.corrcoef(slopes.T), None
    pairs = list(itertools.combinations(np.flatnonzero(powers).tolist(), 2))
    pairs = sorted((p for p in pairs if alike[p] > _LEAST_CORRELATION), key=lambda p: -alike[p])
    # The best known scale of a pair comes first, and so stands for the sum.
    trials = [(sorted(p, key=lambda k: logs[:, k].var()), np.ones(1)) for p in pairs[:_MAX_PAIRS]]
    while trials:
        found = min((_with_newcomer(logs, slopes, *one) for one in trials), key=lambda one: one[0])
        if not least - found.roughness > max(_LEAST_GAIN, _LEAST_SHARE * least):
            break
        least, best, known = found.roughness, found, set(found.members)
        linked = sorted({k for pair in pairs if known & set(pair) for k in pair} - known)
        trials = [([*best.members, k], best.shares) for k in linked[:_MAX_PAIRS]]
    if best is None:
        return NO_SHEAR
    members, others = best.members, np.delete(np.arange(scales.size), best.members)
    loadings = -np.pad(best.slopes, ((0, 0), (1, 0))) / np.append(1.0, units[others])[:, None]
    offsets = np.log(best.shares) - (powers * centres)[members]
    return Shear(
        scales[members], powers[members], offsets, loadings[0], scales[others], loadings[1:].ravel()
    )


def _with_newcomer(
    logs: np.ndarray, slopes: np.ndarray, members: list[int], shares: np.ndarray
) -> _Trial:
    """The best share for the last of `members`. The rest keep their ratios, which are `shares`."""
    logit = 0.0
    for offsets in (_LOGITS, _REFINEMENTS):
        new = expit(logit + offsets[:, None])
        candidates = np.hstack([(1 - new) * shares, new])
        try:
            found, bends = _tried(logs, slopes, members, candidates)
        except np.linalg.LinAlgError:
            return _Trial(np.inf, members, shares, shares)
        logit += offsets[best := np.argmin(np.nan_to_num(found, nan=np.inf))]
    return _Trial(float(found[best]), members, candidates[best], bends[best])


def _tried(
    logs: np.ndarray, slopes: np.ndarray, members: list[int], candidates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of shares: the roughness, and the slopes in the shares that give it.

    The ratios are judged apart from the rest. A straight line between them could fit the corner of
    the L better, but would lead out of its arms.
    """
    terms = candidates[:, None] * np.exp(logs[:, members])
    totals, along = terms.sum(axis=-1, keepdims=True), slopes[:, members].sum(axis=1, keepdims=True)
    shares, others = (terms / totals)[..., 1:], np.delete(logs, members, axis=1)
    rest = np.concatenate(
        [np.log(totals), np.broadcast_to(others, (len(terms), *others.shape))], -1
    )
    of_rest = np.hstack([along, np.delete(slopes, members, axis=1)])
    columns, count = np.concatenate([rest, shares], axis=-1), rest.shape[-1]
    columns -= columns.mean(axis=1, keepdims=True)
    fitted = np.linalg.solve(columns.mT @ columns, columns.mT @ of_rest).mT
    bends = -np.linalg.solve(fitted[..., :count], fitted[..., count:])
    pulls = of_rest @ bends
    of_ratios = slopes[:, members[1:]] + shares * (
        pulls - np.sum(shares * pulls, axis=-1, keepdims=True) - along
    )
    ratios = np.broadcast_to(logs[:, members[1:]] - logs[:, members[:1]], of_ratios.shape)
    rest -= shares @ bends.mT
    return roughness(rest, np.broadcast_to(of_rest, rest.shape)) + roughness(
        ratios, of_ratios
    ), bends
