"""Rank-normalised R-hat, and bulk and tail ESS, after Vehtari and others (2021).

These equal ArviZ's, in a tenth of the time. ArviZ's would take longer than the sampling.
"""

import functools
import math

import numpy as np
from scipy import fft
from scipy.special import ndtri

from pymc_dmh.base.jit import jit, jitable, vectorised

MAX_RHAT = 1.01
MIN_DRAWS = 10
# ArviZ 0.x takes the outer pair for the tails, and ArviZ 1.x by default the inner one.
_TAILS = (0.05, 0.11, 0.89, 0.95)
# Up to this many lags, summing each one is faster than a Fourier transform of all.
_MAX_SUMMED_LAGS = 256


def ess_and_rhat(draws: np.ndarray, tails: bool = True) -> tuple[float, float]:
    """The least ESS, of the bulk and any `tails`, and the R-hat of (chain, draw) values."""
    half = draws.shape[1] // 2
    split = np.concatenate([draws[:, :half], draws[:, -half:]], dtype=np.float64)
    scores, middle = _normal_scores(split)
    rhat = max(_rhat(scores), _rhat(_normal_scores(np.abs(split - middle))[0]))
    ess = _ess(scores)
    for cut in np.quantile(draws.astype(np.float64), _TAILS) if tails else ():
        ess = min(ess, _ess((split <= cut).astype(np.float64)))
    return ess, rhat


def varying_components(draws: np.ndarray) -> np.ndarray:
    """The components of (chain, draw, component) values that are finite, and not constant."""
    low, high = (extreme(draws, axis=(0, 1)).astype(np.float64) for extreme in (np.min, np.max))
    rounding = 8 * np.finfo(draws.dtype).eps if draws.dtype.kind == "f" else 0.0
    with np.errstate(invalid="ignore"):
        return np.flatnonzero(high - low > rounding * np.abs(high))


def _normal_scores(values: np.ndarray) -> tuple[np.ndarray, float]:
    """The normal scores of the values, and their median, which the sorting gives for nothing."""
    flat, scores = values.ravel(), np.empty(values.shape)
    order = np.argsort(flat)
    _score_by_rank(flat, order, _scores_of_half_ranks(flat.size), scores.ravel())
    return scores, (flat[order[flat.size // 2 - 1]] + flat[order[flat.size // 2]]) / 2


@functools.lru_cache(maxsize=1)
def _scores_of_half_ranks(count: int) -> np.ndarray:
    return ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))


@jit
def _score_by_rank(
    values: np.ndarray, order: np.ndarray, table: np.ndarray, out: np.ndarray
) -> None:
    """Ties share their mean rank."""
    first = 0
    for last in range(order.size):
        if last + 1 == order.size or values[order[last + 1]] != values[order[first]]:
            for k in range(first, last + 1):
                out[order[k]] = table[first + last]
            first = last + 1


def _variances(chains: np.ndarray) -> tuple[np.ndarray, float, float]:
    """The centred chains, the variance within them, and the estimate of the whole variance."""
    means, length = chains.mean(axis=1), chains.shape[1]
    centred = chains - means[:, None]
    spread, between = _autocovariance(centred, 0), means - means.mean()
    return centred, spread * length / (length - 1), spread + between @ between / (len(means) - 1)


def _rhat(chains: np.ndarray) -> float:
    _, within, whole = _variances(chains)
    return math.sqrt(whole / within) if within > 0 else math.inf if whole > 0 else 1.0


def _ess(chains: np.ndarray) -> float:
    centred, within, whole = _variances(chains)
    if whole == 0:
        return float(chains.size)
    time = _integrated_time(centred, np.empty(0), within, whole)
    if math.isnan(time):
        time = _integrated_time(centred, _autocovariances(centred), within, whole)
    return chains.size / max(time, 1 / math.log10(chains.size))


def _autocovariances(centred: np.ndarray) -> np.ndarray:
    length = centred.shape[1]
    padded = fft.next_fast_len(2 * length, real=True)
    power = (np.abs(fft.rfft(centred, padded)) ** 2).sum(axis=0)
    return fft.irfft(power, padded)[:length] / centred.size


@vectorised
def _autocovariance(centred: np.ndarray, lag: int) -> float:
    total = 0.0
    for chain in centred:
        later = chain[lag:]
        for i in range(later.size):
            total += chain[i] * later[i]
    return total / centred.size


@jitable
def _correlation(
    centred: np.ndarray, known: np.ndarray, lag: int, within: float, whole: float
) -> float:
    return 1 - (within - (known[lag] if known.size else _autocovariance(centred, lag))) / whole


@jit
def _integrated_time(centred: np.ndarray, known: np.ndarray, within: float, whole: float) -> float:
    """Geyer's sum of pairs of correlations, each capped by the last, while they are positive.

    NaN if that takes many lags, and their autocovariances are not `known`.
    """
    total, cap, lag, even = -1.0, math.inf, 0, 1.0
    while known.size or lag < _MAX_SUMMED_LAGS:
        pair = even + _correlation(centred, known, lag + 1, within, whole)
        if pair <= 0 or lag + 4 >= centred.shape[1]:
            return total + max(even, 0.0)
        cap = min(cap, pair)
        total, lag = total + 2 * cap, lag + 2
        even = _correlation(centred, known, lag, within, whole)
    return math.nan
