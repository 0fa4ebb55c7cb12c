"""Checks of the network's connections and joints. Each module proposes edits to the judge.

1. `switches`: a switch in another state than recorded, or switched during the period.
2. `routes`: a main that leaves from another joint.
3. `hidden`: demand that is in neither the model nor the readings.
4. `connections`: a service on another joint.
5. `failed_joints`: a step in a conductor's resistance during the period, located by `scan`.
6. `since_previous`: such a step between the previous period and this one.

Symbols: g and h are the gradient and the information of the log likelihood for one more ohm in a
conductor. The estimate of the extra resistance is g / h, and its variance is 1 / h.
"""
