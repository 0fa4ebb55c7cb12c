"""Matplotlib drawings of a result's tables."""
