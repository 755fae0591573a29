"""Measures the likelihood's curvature in the latent values, from differences of gradients.

A small variable takes one difference for each value. A large batch takes three in all, as long as
every other value meets at most one of its own, as in nested factors and in varying slopes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_dmh.kernel.effects.density import Batch

# The most values to take one at a time. Their dense factor costs some 40,000 products a move.
MAX_DENSE = 64
# Up to this length, that is about as cheap as three differences and a check.
_SHORT = 5
# In units of the two values' conditional standard deviations: what three differences may leave
# unexplained, and what they may on average within a batch that is longer than `_NEARLY_SHORT`.
_UNEXPLAINED = 0.01
_UNEXPLAINED_WITHIN = 0.25
_NEARLY_SHORT = 12
# For each value of a batch.
_FEW_LINKS = 8


class Curvature(NamedTuple):
    """Places in the flat vector, in the order of elimination, and one triangle's entries."""

    batches: list[Batch]
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def measure(
    times: Callable[[np.ndarray], np.ndarray], batches: list[Batch], widths: np.ndarray
) -> Curvature:
    """`times` multiplies by the curvature. `widths` are rough conditional standard deviations."""
    later = np.zeros(widths.size, dtype=bool)
    for batch in batches:
        later[batch.places] = True
    kept, entries, decoupled, dense_left = [], [], np.zeros_like(later), MAX_DENSE
    for batch in sorted(batches, key=lambda s: (s.places.size, s.form != "fixed")):
        places = batch.places
        later[places] = False
        if places.size > min(_SHORT, dense_left):
            diagonal, coupling, links = _three_differences(times, places, later, widths)
            is_diagonal = coupling.max() < _UNEXPLAINED or (
                places.size > _NEARLY_SHORT and np.mean(coupling**2) < _UNEXPLAINED_WITHIN**2
            )
            if is_diagonal and links is not None:
                kept.append(batch)
                entries += [(places, places, diagonal), links]
                continue
            if places.size > dense_left:
                # It keeps its own curvature, and the metric is left to see to its correlations.
                decoupled[places] = True
                if batch.form != "fixed":
                    kept.append(batch)
                    entries.append(
                        (places, places, diagonal if is_diagonal else _guess(batch, diagonal))
                    )
                continue
        dense_left -= places.size
        kept.append(batch)
        for k, place in enumerate(places):
            rows = np.concatenate([places[k:], np.flatnonzero(later)])
            column = times(np.eye(1, widths.size, place)[0] * widths[place]) / widths[place]
            entries.append((rows, np.full(rows.size, place), column[rows]))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    # No scale changes the links of a large fixed batch, so many are cheaper in the metric.
    for batch in [s for s in kept if s.form == "fixed" and s.places.size > MAX_DENSE]:
        if np.isin(rows, batch.places).sum() > _FEW_LINKS * batch.places.size:
            decoupled[batch.places] = True
            kept = [other for other in kept if other is not batch]
    latent = np.isin(np.arange(widths.size), np.concatenate([batch.places for batch in kept]))
    wanted = latent[rows] & latent[columns] & ((rows == columns) | ~decoupled[rows])
    return Curvature(kept[::-1], rows[wanted], columns[wanted], values[wanted])


def _three_differences(
    times: Callable[[np.ndarray], np.ndarray],
    places: np.ndarray,
    later: np.ndarray,
    widths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, ...] | None]:
    """A batch's diagonal, what that leaves unexplained, and any single links to `later` values."""
    count, rng = places.size, np.random.default_rng(0)
    signs = rng.choice([-1.0, 1.0], (2, count))
    # The second is the first times a ramp, so the ratio of the responses names the one partner.
    ramp = 1 + np.arange(count) / count
    probes = widths[places] * np.array(
        [signs[0], signs[0] * ramp, signs[1] * rng.uniform(1, 2, count)]
    )
    responses = np.array([times(np.bincount(places, probe, widths.size)) for probe in probes])

    diagonal = np.mean(responses[::2, places] / probes[::2], axis=0)
    # Relative to the diagonal too, since the widths may come from a poorer fit.
    sizes = np.maximum(np.abs(diagonal) * widths[places], 1 / widths[places])
    coupling = np.abs(responses[:, places] - diagonal * probes).max(axis=0) / sizes

    rows = np.flatnonzero(later)
    responses = responses[:, rows]
    partners = (
        np.nan_to_num((responses[1] / responses[0] - 1) * count)
        .clip(0, count - 1)
        .round()
        .astype(int)
    )
    values = responses[0] / probes[0, partners]
    unexplained = np.abs(responses - values * probes[:, partners]).max(axis=0)
    single = unexplained < math.sqrt(_UNEXPLAINED) / count * np.abs(responses[0])
    if (unexplained * widths[rows] > _UNEXPLAINED)[~single].any():
        return diagonal, coupling, None
    return diagonal, coupling, (rows[single], places[partners[single]], values[single])


def _guess(batch: Batch, diagonal: np.ndarray) -> np.ndarray:
    """For effects that the data tie to one another: stay near the form that the user chose."""
    return np.full(diagonal.size, np.median(diagonal) if batch.form == "centred" else 0.0)
