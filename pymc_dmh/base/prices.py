"""What work costs in nanoseconds, roughly, as measured on one core with AVX2.

Every choice between two ways is made from sizes and these prices, because a clock would stop seeds
from reproducing. An entrywise operation has its own price in its row of `tape/operations.py`.
"""

# The loop's own share of a move with a diagonal metric, and of each parameter in it.
MOVE, MOVED_PARAMETER = 500.0, 10.0
# Each parameter in each direction of a metric: four products with a matrix in the cache.
METRIC_ENTRY = 1.0

# A layer, each weight of its linear maps, and each coordinate with an exponential or a knee.
LAYER, LAYER_WEIGHT, CURVED_COORDINATE, KNEE = 30.0, 2.0, 25.0, 100.0
# The spline of a bend or a flare.
SPLINE = 30.0
# In the change of variables for effects: an entry of the sparse factor, a product in its sparse
# part and in its dense part, and an entry of a rotation.
FACTOR_ENTRY, FACTOR_UPDATE, FACTOR_PRODUCT, ROTATION_ENTRY = 20.0, 1.0, 0.1, 0.5
# In that for a Gaussian process: an entry and a product of its matrices. The calls from Python are
# left out. They add a second or two to a run, which is no reason to go back to a funnel.
PROCESS_ENTRY, PROCESS_PRODUCT = 15.0, 0.15

# A call of BLAS, and a multiplication in its product with a vector and with a matrix.
BLAS_CALL, VECTOR_PRODUCT, MATRIX_PRODUCT = 60.0, 0.15, 0.06
# Building an entry of one of SciPy's sparse matrices, and a multiplication in their product.
SPARSE_ENTRY, SPARSE_PRODUCT = 10.0, 2.0

# The call of a tape, the start of an instruction, and an entry of a copy and of a gather.
TAPE_CALL, INSTRUCTION, COPY, GATHER = 30.0, 4.0, 0.15, 0.6
# A term of a plain total, and a term and a row of any other sum.
TOTAL_TERM, SUM_TERM, SUM_ROW = 0.15, 0.9, 1.0
# A row on the tape whose predictors an earlier row had.
REPEATED_ROW = 4.0

# In a sweep: a row of one of our own families, and each of its columns and indexed effects.
OWN_ROW, ROW_COLUMN, ROW_INDEX = 3.0, 0.5, 2.0
# Handing one lane of a compiled loop to the tape.
LANE_CALL = 6.0
# What an evaluation must save to repay the compiling of one step, and the rewriting of a row's
# graph. A core makes some 20,000 evaluations in a run.
COMPILING_A_STEP, READING_A_ROW = 20.0, 10_000.0

# In PyTensor's code: a node, an entry of a vector and of a matrix that it reads, a term of a sum,
# and an entry that is gathered and then added to in the gradient.
PYTENSOR_NODE, PYTENSOR_ENTRY, PYTENSOR_MATRIX_ENTRY = 50.0, 5.0, 0.7
PYTENSOR_TERM, PYTENSOR_GATHER = 0.1, 2.0
# Its copies around a call of BLAS, a step of its `scan`, and all that no size shows, as in a call
# through Python.
PYTENSOR_CALL, PYTENSOR_STEP, PYTENSOR_HIDDEN = 100.0, 300.0, 50_000.0


def metric_fit(rows: int, size: int) -> float:
    """The price of finding and confirming a metric's directions, which takes three eigensystems."""
    side = min(size, rows)
    return (5 if rows > size else 2) * side**3 + 500 * side**2 + 0.5 * size * side * rows
