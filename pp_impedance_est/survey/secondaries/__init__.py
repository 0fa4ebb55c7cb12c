"""Supplies the low-voltage network that a record lacks.

1. `listed`: the meters of a list become customers, and lumped loads are shared out.
2. `stars`: which areas have no lines, or only a placeholder from the busbar to each home.
3. `drawing`: the tree that such an area's readings support. `lines` makes it the area's record,
   which the estimator then corrects like any other.
4. `additions`: what all this adds to the user's model.
"""
