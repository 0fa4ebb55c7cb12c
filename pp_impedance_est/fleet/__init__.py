"""Many feeders, or the areas of one large net, on local processes or a Dask cluster."""

from .run import estimate_fleet

__all__ = ["estimate_fleet"]
