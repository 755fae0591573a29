"""The change of variables for group effects, apart from any graph."""
