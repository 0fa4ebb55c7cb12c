"""Fits of the line impedances that learn their error model and their prior from the readings.

1. `steps`: choose the time steps to fit, and those to hold out.
2. `fitted`: solve for the impedances, and learn the error variances (`variances`), in turn.
3. `methods`: learn the prior (`prior_stds`), and choose between lengths, transposed matrices and
   unequal phases (`asymmetry`).
4. `candidates`: compare that fit with the `plain` one, by their `prediction` of held-out steps.
5. `final`: solve on all steps, adding up windows of time and earlier periods (`pooling`).

`residuals` tests a fit without solving again, `routes` finds a tree from readings alone, and
`memory` caches what is worked out from a fit.

Symbols:
  theta   the parameters, in which every impedance is affine
  row     one measured channel: a voltage magnitude, or a P or Q that flows in a line
  r       the residuals, reading minus model, as Haar wavelet coefficients over time
  C_b, W  the covariance of r in band b of time scales, and its inverse, the precision
  J       the Jacobian of the modelled rows by theta
  H       the information J' W J
  P       the covariance of the prior on theta
"""
