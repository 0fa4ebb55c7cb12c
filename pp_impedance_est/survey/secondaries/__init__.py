"""Supplies the low-voltage network that a record lacks.

1. `listed`: add the meters of a list as customers, and share lumped loads out among them.
2. `stars`: find the areas that have no lines, or only a placeholder from the busbar to each home.
3. `drawing`: find the tree that such an area's readings support, and `phase_order` its phases.
4. `lines`: make the tree the area's record, which the estimator then corrects like any other.
5. `additions`: express all this as additions to the user's model.
"""
