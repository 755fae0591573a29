"""A PyMC model as a density of a flat vector. All work on graphs is here."""
