"""Estimate many feeders, or the areas of one large net, on local processes or a Dask cluster.

`run` takes these steps:

1. `manifest` reads the list of feeders, and `settings` checks the options.
2. `fingerprint` hashes each feeder's inputs, so that an unchanged result is reused.
3. `tasks` estimates the other feeders on the workers.
4. `folders` replaces each feeder's result folder as a whole.
5. `table` ranks the feeders in `fleet.csv`.
"""

from .run import estimate_fleet

__all__ = ["estimate_fleet"]
