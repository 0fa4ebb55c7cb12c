"""Runs jobs side by side, and keeps what they return on disk.

`scheduler` serves the parts of one model and the feeders of a fleet alike. Its workers are `local`
processes or those of a Dask `cluster`. `store` holds results that are too large for memory, and
lets an interrupted run go on.
"""
