"""Finds GLM likelihoods in a model, and replaces their terms by a vectorised Op."""
