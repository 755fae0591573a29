"""Decides from a chain's own points which blocks the change of variables leaves as written.

What looks like an effect may be none, and a coefficient may be far from linear. The map then bends
the posterior, which the score shows.
"""

import numpy as np

from pymc_dmh.adaptation.columns import distinct_points, most_joint
from pymc_dmh.kernel.effects.density import EffectsDensity
from pymc_dmh.kernel.walker import Point
from pymc_dmh.layers.growth import marginals_of
from pymc_dmh.layers.score import Cloud, single_scores

# Another setting is taken only for a score that is lower by this factor.
_LEAD = 0.7
# Each setting takes an evaluation for each point, so a large model gets only so many numbers.
_ROWS, _LEAST_ROWS, _MAX_NUMBERS = 160, 40, 1_200_000
# Of many parts, only so many of the oddest are tried by themselves.
_MAX_TRIED = 4
# A skew or a tail is no fault of the map. So many of the oddest columns are freed of theirs.
_MAX_MARGINALS = 16

# The numbers of the parts that are left as written.
Setting = frozenset[int]


def best_setting(effects: EffectsDensity, points: Point) -> np.ndarray:
    """The places to leave as written, from points as `effects` has them now."""
    rows = min(max(_MAX_NUMBERS // effects.size, _LEAST_ROWS), _ROWS)
    current, parts, points = effects.fit, effects.optional, distinct_points(points, rows)
    oddness = single_scores(points.x.T, points.gradient.T)
    oddness[effects.scales[: most_joint(points) // 2]] = np.inf
    columns, joint = np.argsort(-oddness, kind="stable"), min(most_joint(points), oddness.size)
    scores: dict[Setting, float] = {}

    def places_of(setting: Setting) -> np.ndarray:
        return np.concatenate([current.as_written[:0], *(parts[k] for k in sorted(setting))])

    def score_of(setting: Setting) -> float:
        if setting not in scores:
            effects.fit = current._replace(as_written=places_of(setting))
            moved = effects.translated(points).with_direction()
            cloud = Cloud(moved.x[:, columns], moved.gradient[:, columns], joint)
            layers = marginals_of(cloud.first(min(joint, _MAX_MARGINALS)))
            scores[setting] = cloud.outside(layers).score
        return scores[setting]

    best = frozenset(k for k, part in enumerate(parts) if np.isin(part, current.as_written).all())
    fixed = frozenset(k for k, one in enumerate(parts) if one[0] not in effects.effects.order)
    oddest = np.argsort([-oddness[part].max() for part in parts])[:_MAX_TRIED].tolist()
    usual = [frozenset(), fixed, frozenset(range(len(parts)))]
    try:
        for k in (None, *oddest):
            other = min(usual, key=score_of) if k is None else best ^ {k}
            best = other if score_of(other) < _LEAD * score_of(best) else best
    finally:
        effects.fit = current
    return places_of(best)
