"""The `sampling_state`: a chain as plain numbers and arrays.

Users pickle this, so the class keeps its name and module, and the keys of `chain` are a format.
Each part of a chain lists its own. A change to a key or to its meaning needs a new
`FORMAT_VERSION` and a migration.
"""

import numpy as np
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from pymc.util import get_untransformed_name, is_transformed_name

from pymc_dmh.adaptation.options import Options
from pymc_dmh.base.stored import Saved
from pymc_dmh.chain.chain import Chain
from pymc_dmh.kernel.effects.records import BlockLabel
from pymc_dmh.migrations import LOST_COORDINATES, MIGRATIONS, Found
from pymc_dmh.model.graphs.layout import Layout

FORMAT_VERSION = 5


@dataclass_state
class DirectionalMetropolisState(StepMethodState):
    format_version: int
    tune: bool
    # Empty until the chain has made a draw.
    chain: Saved


def current_values(saved: object, layout: Layout, sizes: list[int], found: Found) -> Saved:
    """The chain of a state of any format, in today's, if it is for these variables."""
    if not isinstance(saved, DirectionalMetropolisState):
        raise TypeError(
            f"Expected the sampling_state of a DirectionalMetropolis; got {type(saved).__name__}."
        )
    if saved.format_version not in (*MIGRATIONS, FORMAT_VERSION):
        raise ValueError(
            f"This sampling_state has format version {saved.format_version}, and this release "
            f"reads up to version {FORMAT_VERSION}. Upgrade pymc-dmh."
        )
    saved_size = size_of(saved.chain) or sizes[-1]
    shown = dict(zip((part.name for part in layout.parts), layout.users_names, strict=True))
    if saved.var_names != list(shown) or saved_size not in sizes:
        theirs = (shown.get(name) or _without_transform(name) for name in saved.var_names)
        raise ValueError(
            f"This sampling_state is for {', '.join(theirs)} with {saved_size} parameters, but the "
            f"step samples {', '.join(shown.values())} with {sizes[-1]}. Build it with the same "
            "model, transforms and `vars`."
        )
    values = saved.chain
    for version in range(saved.format_version, FORMAT_VERSION) if values else ():
        values = MIGRATIONS[version](values, found)
    return values


def _without_transform(name: str) -> str:
    return get_untransformed_name(name) if is_transformed_name(name) else name


def size_of(values: Saved) -> int | None:
    """The number of parameters, or None before the first draw."""
    return np.size(values["walker.x"]) if values else None


def blocks_of(values: Saved) -> frozenset[BlockLabel]:
    """The blocks that the chain was reparameterized in."""
    rows = np.asarray(values.get("effects.blocks", np.empty(0))).tolist()
    return frozenset(BlockLabel(*row) for row in rows)


def tuned_for(values: Saved) -> int:
    """The draws that a chain should tune for before it takes the place of this one."""
    return int(values.get("adapter.draws", 0))


def restore(chain: Chain, values: Saved, options: Options) -> bool:
    """Load `values` into a new chain. Returns false if the two differ in the step's shortcuts."""
    parts = {key.partition(".")[0] for key in chain.save().keys() ^ values.keys()}
    # Any chain may have any layers.
    if not (parts := parts - {"layers"}):
        chain.load(values)
        return True
    optional = {LOST_COORDINATES, *["effects"] * options.changes_variables}
    if options.gradient == "auto" and chain.black_box:
        optional.add("black_box")
    if parts - optional:
        raise ValueError(
            "This sampling_state comes from a step with another `adapt`, `gradient` or "
            "`reparameterize`. Build the step with the options of the one that saved it."
        )
    return False
