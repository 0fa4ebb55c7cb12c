"""The statistical model of the residuals.

1. `scales`: split each series into bands b of time scales, by a Haar transform.
2. `causes`: list the causes j of error, each with its effect d_j on the readings.
3. `covariance`: add them up to C_b = sum_j v_bj d_j d_j', with the learnt variances v_bj.
4. `loss`: turn the whitened residuals C_b^(-1/2) r into a cost.
"""
