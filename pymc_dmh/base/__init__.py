"""What every layer stands on: checks of arguments, Numba's cache, and BLAS threads."""
