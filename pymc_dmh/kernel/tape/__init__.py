"""The machine that runs a tape, which is compiled once for all models."""
