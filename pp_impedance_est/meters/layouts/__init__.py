"""A table of cells to a series for each register of each meter."""
