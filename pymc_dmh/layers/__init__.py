"""Learned maps between a chain's coordinates and the model's, which make a posterior more normal.

Each kind has one file, with its record, its map and its fit. `score.py` judges them all.
"""
