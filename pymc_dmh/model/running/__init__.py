"""Runs a graph as a function of a flat vector: on the tape, or compiled by PyTensor."""
