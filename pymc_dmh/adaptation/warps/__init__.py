"""Fits each kind of warp to the positions and gradients of a window."""
