"""The tree of a low-voltage network, from readings alone.

In a tree, the resistance R_ij that homes i and j share is that of their common path, and the drop
at home i is the sum over j of R_ij x_j. Here x_j is the drop per ohm that j's demand causes on i's
phase, in a cable of a usual kind. A branch e with the homes d_e behind it adds r_e d_e d_e' to R.

1. `shared`: the normal equations of R, and their solution with one unknown for each pair.
2. `phases`: the phases of homes for which none is given.
3. `trees`: join the homes that share most, drop joints that do not show, and move branches.
4. `resampling`: how often each branch returns when the days are drawn again.
"""
