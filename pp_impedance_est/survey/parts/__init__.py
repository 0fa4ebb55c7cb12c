"""Estimates the parts of a circuit, one by one or side by side.

1. `tree`: find which part feeds which, and what each must pass to its neighbours.
2. `parallel`: hand the parts to workers in batches, and keep their results on disk.
3. `estimator`: in a worker, bind and screen one part's readings, and estimate it.
4. `likeness`: summarise its homes' voltages, for the search for homes of another part.
"""
