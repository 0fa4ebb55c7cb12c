"""Simulated meter readings."""
