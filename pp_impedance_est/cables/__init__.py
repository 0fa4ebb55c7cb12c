"""Names each line's cable type from a catalogue, given what a fit says about its impedance.

1. `catalogue`, `in_models`: read the cable types, which `types` defines.
2. `evidence`: take the fit's likelihood of the impedances, as a quadratic.
3. `pieces`: cut the segments into pieces of one type each.
4. `candidates`: list the types that a piece may have, in the catalogue or not.
5. `misfit`: turn the likelihood into one of types, with the other errors integrated out.
6. `lengths`: estimate how far the recorded lengths are off.
7. `prior`, `sampler`: draw the types of all pieces by Gibbs sampling.
8. `naming`: run steps 3 to 7, and give each line its likeliest type.
9. `writing`: choose the lines that get catalogue values in the corrected model.

`stage` runs steps 2 to 9 for one area.

    R1, R0, X1, X0   positive- and zero-sequence values, always in this order
    y                each segment's four sequence values in ohms
    theta = N y      the fit's parameters that they give
    A, b             minus the log likelihood is theta' A theta / 2 + b' theta
    C                the covariance of the errors in theta that types leave open
"""
