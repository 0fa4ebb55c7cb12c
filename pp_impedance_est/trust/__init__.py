"""How far to trust a fit: held-out validation, intervals and the verdict."""
