"""Writes corrections into a copy of the model."""
