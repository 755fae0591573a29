"""The lock under which graphs are built, rewritten and compiled."""

import threading

# PyTensor's rewrites and linkers keep global state, and chains run in threads. Two that compile at
# once can also leave one's mode behind as the default of the user's whole process.
compile_lock = threading.RLock()
