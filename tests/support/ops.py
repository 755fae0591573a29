import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op


class BlackBox(Op):
    """A Python function of a vector, with no gradient. It counts its calls."""

    def __init__(self, function):
        self.function = function
        self.calls = 0

    def make_node(self, x):
        return Apply(self, [pt.as_tensor(x)], [pt.dscalar()])

    def perform(self, node, inputs, outputs):
        self.calls += 1
        outputs[0][0] = np.asarray(self.function(inputs[0]), dtype=np.float64)
