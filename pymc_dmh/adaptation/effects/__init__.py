"""Fits the change of variables for effects: its Hessian, and the warps of the scales."""
