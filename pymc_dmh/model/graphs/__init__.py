"""PyTensor graphs: their Ops, data and gradients, and the flat vector that they are run on."""
