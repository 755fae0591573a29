"""Scores as figures and ratios, in Markdown tables."""

import math
from collections.abc import Callable, Iterable, Iterator
from statistics import median

from measure import Score

Rate = Callable[[Score], float]
# Each with the name of its place in the docs.
Tables = Iterator[tuple[str, str]]


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def figure(value: float, digits: int = 3) -> str:
    if not math.isfinite(value):
        return "–"
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if rounded >= 100 else f"{rounded:g}"


def times(value: float | None) -> str:
    if value is None:
        return "–"
    return f"{value:.1f}×" if 1 <= value < 9.95 else f"{figure(value, 2)}×"


def per_second(score: Score) -> float:
    return score.ess / score.seconds


def per_gradient(score: Score) -> float:
    return score.ess / score.gradients


def cell(scores: list[Score], rate: Rate = per_second) -> str:
    """The median of the runs that passed, with a star for each that did not."""
    passed = [rate(score) for score in scores if not score.failed]
    if not passed:
        return f"failed ({figure(median(map(rate, scores)))})" if scores else "timed out"
    return figure(median(passed)) + "\\*" * (len(scores) - len(passed))


def ratio(ours: list[Score], theirs: list[Score], rate: Rate = per_second) -> float | None:
    """A peer's failed runs are left out. One of ours counts as nothing."""
    passed = [rate(score) for score in theirs if not score.failed]
    return median(0.0 if s.failed else rate(s) for s in ours) / median(passed) if passed else None


def median_and_least(ratios: Iterable[float | None]) -> list[str]:
    found = [value for value in ratios if value is not None]
    return [times(summary(found) if found else None) for summary in (median, min)]


def flagged(scores: list[Score]) -> str:
    return str(max(score.flagged for score in scores)) if scores else "–"
