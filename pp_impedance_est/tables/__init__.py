"""Outcomes as the public tables and summary, and their storage."""
