"""How far to trust a fit: held-out validation, intervals, the error in volts, and the verdict.

1. `obstacles` stops an area that cannot be estimated, and finds the unobservable segments.
2. `posterior` gathers all that is uncertain about the best fit's impedances.
3. `model_error` draws voltage errors from that, for the stated bound in volts.
4. `delivery` chooses the correction or the record, on the held-out steps of `validation`.
5. `deviations` gives the standard deviations of the delivered paths and segments.
6. `verdicts` words the result, and `doubts` may overrule it.
7. `outcome` holds all this for one area, with the result for its `transformer`.

`lost_phases` adds the error of a format that cannot hold a customer's phase, and `neutral` gives
neutral-to-earth voltages.

The covariance of the parameters theta is

    w (H + P^-1)^-1 + sum_k s_k s_k^T

where H is the information, P the prior's covariance, w the widening by which spans of time disagree
more than the error model expects, and s_k the shift of theta if assumption k were off by one
standard deviation.
"""
