"""The line impedances as unknowns.

1. `parameters`: write each segment's matrix as Z = Z_fixed + sum_k theta_k B_k, with the parameters
   theta and the basis matrices B.
2. `priors`: give theta a Gaussian prior about its recorded value.
3. `structure`: hold what the user knows about the shape of the matrices.
4. `constraints`: turn that, and the physical bounds, into linear inequalities A theta >= b.
"""
