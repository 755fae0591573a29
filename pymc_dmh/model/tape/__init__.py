"""Lowers a PyTensor graph to a tape, which the machine in `kernel/tape` runs with no compiling.

`lowering.py` walks the graph, and the `rules` for its Ops write instructions into a `Draft`.
`pruning.py` drops what no output needs, and `encoding.py` gives each entry its place.

The same rules can write a `Sketch` instead, which `reading.py` reads for what is linear in what.
"""
