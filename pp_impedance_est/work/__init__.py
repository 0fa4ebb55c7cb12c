"""Runs jobs side by side, and keeps what they return on disk.

It serves the parts of one model and the feeders of a fleet alike.

1. `scheduler`: hand each job to a free worker, and retry it once if it fails.
2. `local` or `cluster`: run it in a process on this machine, or on a Dask cluster.
3. `store`: keep results that are too large for memory, so that an interrupted run can go on.
4. `progress`: show how far the work is.
"""
