"""Bytes in any format to tables of cells."""
