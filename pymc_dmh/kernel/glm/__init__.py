"""GLM likelihoods and their gradients, in code that LLVM can vectorise."""
