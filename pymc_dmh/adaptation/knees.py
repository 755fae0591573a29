"""Gives knees to the bounded values whose ridge they straighten."""

import numpy as np

from pymc_dmh.adaptation.columns import most_joint
from pymc_dmh.adaptation.problem import Problem
from pymc_dmh.kernel.walker import Point
from pymc_dmh.layers.growth import marginals_of
from pymc_dmh.layers.knee import fit_knee, on_a_bent_ridge
from pymc_dmh.layers.layer import Layers
from pymc_dmh.layers.score import Cloud, centred

# Knees must leave less than this share of the score that marginal layers would.
_LEAD = 0.75


def knees_for(problem: Problem, points: Point) -> Layers:
    """A knee is of use only on the value itself, which a latent's coordinate is not."""
    _, x, g, _ = problem.density.inside(points)
    free = np.arange(problem.size)
    if (effects := problem.effects) is not None:
        x, g, *_ = effects.reported(points)
        free = np.setdiff1d(free, np.append(effects.effects.order, effects.scales))
    if not (values := on_a_bent_ridge(x, g, problem.posterior.bounded)):
        return ()
    places, most = np.concatenate([one.places.ravel() for one in values]), most_joint(points)
    columns = np.append(places, _most_alike(g, places, free)[: max(most - places.size, 0)])
    ranks = np.zeros(problem.size, dtype=np.int64)
    ranks[columns] = np.arange(columns.size)
    cloud = Cloud(x[:, columns], g[:, columns], min(most, columns.size))
    knee = fit_knee(cloud, [one._replace(firsts=ranks[one.firsts]) for one in values])
    if not cloud.outside((knee,)).score < _LEAD * cloud.outside(marginals_of(cloud)).score:
        return ()
    return (knee._replace(firsts=columns[knee.firsts]),)


def _most_alike(g: np.ndarray, places: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The `others`, in the order in which their slopes are like one at `places`."""
    others, standard = np.setdiff1d(others, places), centred(g) / g.std(axis=0)
    return others[np.argsort(-np.abs(standard[:, places].T @ standard[:, others]).max(axis=0))]
