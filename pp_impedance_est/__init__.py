"""Correct the line impedances of a grid model from smart-meter readings."""
