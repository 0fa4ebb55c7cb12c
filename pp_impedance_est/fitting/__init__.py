"""Fits that learn their own error model and prior."""
