"""The first tuning draw: from the start that PyMC gives to a typical point and a first metric."""
