"""Turns whatever a meter registers into signed active and reactive power."""
