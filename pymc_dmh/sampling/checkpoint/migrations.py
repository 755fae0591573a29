"""Turns the stored run of each released format of checkpoint into that of the next.

These are frozen, and see only plain data. A chain's `sampling_state` has migrations of its own.
"""

from typing import Any

import numpy as np

StoredRun = dict[str, Any]

_TOPICS_IN_FORMAT_2 = {
    "DirectionalMetropolis will take": "slow",
    "A chain of DirectionalMetropolis was stuck for a moment": "stuck briefly",
    "A chain of DirectionalMetropolis was stuck again": "stuck often",
}


def _from_format_1(old: StoredRun) -> StoredRun:
    """Format 2 also knows a model by its terms of logp, and by its constants in one release."""
    unknown = {"terms": {}, "magnitudes": {}, "constants": np.empty(0), "versions": []}
    return old | {"identity": old["identity"] | unknown}


def _from_format_2(old: StoredRun) -> StoredRun:
    """Format 3 has the topic of each message, which format 2 left to its first words."""

    def with_topic(text: str) -> tuple[str, str]:
        topics = (topic for start, topic in _TOPICS_IN_FORMAT_2.items() if text.startswith(start))
        return text, next(topics, "other")

    chains = [one | {"messages": list(map(with_topic, one["messages"]))} for one in old["chains"]]
    return old | {"chains": chains}


MIGRATIONS = {1: _from_format_1, 2: _from_format_2}
