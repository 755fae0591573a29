"""Learned maps of a few coordinates each, which straighten a posterior."""
