"""A list of layers as named arrays. A kind's name and fields are part of the stored format."""

from typing import Any

import numpy as np

from pymc_dmh.base.stored import Saved
from pymc_dmh.layers.bend import Bend
from pymc_dmh.layers.corner import Corner
from pymc_dmh.layers.flare import Flare
from pymc_dmh.layers.knee import Knee
from pymc_dmh.layers.layer import Layers
from pymc_dmh.layers.linear import Linear
from pymc_dmh.layers.marginal import Marginal
from pymc_dmh.layers.radial import Radial

KINDS: dict[str, Any] = {
    kind.__name__.lower(): kind for kind in (Knee, Radial, Corner, Marginal, Linear, Bend, Flare)
}


def saved_layers(layers: Layers, prefix: str) -> Saved:
    kinds = np.array([type(layer).__name__.lower() for layer in layers], dtype=str)
    return {f"{prefix}.kinds": kinds} | {
        f"{prefix}.{k}.{name}": part.copy()
        for k, layer in enumerate(layers)
        for name, part in zip(layer._fields, layer, strict=True)
    }


def loaded_layers(saved: Saved, prefix: str) -> Layers:
    kinds = enumerate(KINDS[name] for name in saved[f"{prefix}.kinds"])
    return tuple(
        kind(*(saved[f"{prefix}.{k}.{name}"].copy() for name in kind._fields)) for k, kind in kinds
    )
