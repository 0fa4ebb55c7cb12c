"""Readings tied to the conductors of an area."""
