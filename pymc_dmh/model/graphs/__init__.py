"""PyTensor graphs: their Ops, their gradients, and the forms in which they are run."""
