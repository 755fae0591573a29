"""How each of PyTensor's Ops becomes instructions. Each module has a table, by the Op's class."""
