"""The lock under which graphs are built, rewritten and compiled."""

import threading

# PyTensor's rewrites and linkers keep global state, and chains run in threads.
compile_lock = threading.RLock()
