"""A whole model, area by area."""
