"""Ties the readings to the conductors of an area, and says how uncertain each is.

1. `homes` makes a split-phase secondary single-phase if it is metered from leg to leg.
2. `matching` finds the element of the model that each meter names.
3. `population` learns a typical customer's profile from those that are metered.
4. `binding` assigns each channel to a bus and a terminal, which gives an area's `measurements`. The
   areas below enter through a `boundary`. `overlap` drops stretches that lack most powers.
5. `pseudo` fills the missing powers with pseudo-measurements.
6. `noise` gives each reading a standard deviation from its meter's accuracy class.

`columns` has quick sums, means and quantiles of such tables.

A load is one terminal of a customer: its P is column 2 k of the powers and its Q column 2 k + 1. A
voltage row is one voltage that is read or implied. tan phi is Q / P.
"""
