"""What to tell a user who has stopped a run before its first kept draw."""

import datetime

import numpy as np

from pymc_dmh.adaptation.mixing import slowest_of
from pymc_dmh.sampling.history import History
from pymc_dmh.sampling.setup import Setup

_LEAST_DRAWS, _NAMED = 10, 3


def stopped_in_tuning(setup: Setup, histories: list[History], stop: int, seconds: float) -> str:
    """`seconds` is what the chains have taken so far."""
    chains = [history.rows(0, history.length) for history in histories]
    furthest = max(chains, key=len)
    said = f"Sampling was stopped in tuning, after {len(furthest)} of {setup.tune} tuning draws."
    if len(furthest) < _LEAST_DRAWS:
        return f"{said} The chains had hardly found their start, so it is too early to say more."
    late, names, columns = furthest[len(furthest) // 2 :], [], []
    for variable in setup.model.value_vars:
        columns.append(late[variable.name].reshape(len(late), -1).astype(float))
        names += [setup.model.values_to_rvs[variable].name] * columns[-1].shape[1]
    slowest = list(dict.fromkeys(names[k] for k in slowest_of(np.hstack(columns))))[:_NAMED]
    counts = [name for name in furthest.dtype.names or () if name.endswith("__n_steps")]
    spent = sum(rows[name].sum() for rows in chains for name in counts)
    to_come = sum(np.median(late[name]) for name in counts) * sum(stop - len(c) for c in chains)
    whole = datetime.timedelta(seconds=round(seconds * (1 + to_come / spent)))
    return (
        f"{said} The slowest variables were {', '.join(slowest)}. At this rate the run would have "
        f"taken about {whole} (hours:minutes:seconds)."
    )
