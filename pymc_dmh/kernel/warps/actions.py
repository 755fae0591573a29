"""What is asked of a warp. Each kind is one function, compiled only when a chain first uses it."""

from numba.core import types

from pymc_dmh.kernel.addresses import VECTOR

# In place: replace y by the warp's output in a flat vector, or undo that. Both return log|J|.
FORWARD, INVERSE = 0, 1
# After one of those: replace the gradient of logp by that of logp + log|J| in y, or undo that.
CHAIN_RULE, UNDO_CHAIN_RULE = 2, 3

# result = act(action, table, vector, gradient). The chain rule is given y as its vector.
ARGUMENTS = (types.int64, types.int64[::1], VECTOR, VECTOR)
