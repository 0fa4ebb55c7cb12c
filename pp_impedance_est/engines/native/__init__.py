"""The native solver: Gauss-Newton steps, with the circuit laws solved exactly by a power flow.

1. `state`: run the power flow at theta, fit the source and the gaps, and whiten the residuals r.
2. `jacobian`: work out the gradient g = -J' W r and the information H = J' W J.
3. `solver`: step to the constrained minimum of that quadratic and the prior, and repeat.

The residuals are Haar wavelet coefficients over time, and W differs by band of time scales.
`engines` lists the other symbols.
"""
