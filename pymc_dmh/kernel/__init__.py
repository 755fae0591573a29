"""The mathematics, and the loop that runs it: NumPy and Numba, with no PyMC."""
