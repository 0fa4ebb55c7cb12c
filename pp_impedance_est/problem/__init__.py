"""The estimation problem of one area as plain data: what is unknown and what is assumed.

1. `options`: the user's choices.
2. `case`: the readings and the network, with the corrections made so far. Its parts are in
   `timing`, `events`, `feed` and `previous`.
3. `layout`, `rows`: the reduced circuit, and where on it each reading is taken.
4. `unknowns`: the impedances as parameters, with their prior and constraints.
5. `errors`: the covariance of the residuals, and the loss.
6. `problem`: the objective that an engine minimises. `paper` has that of Vanin et al.

The objective is sum_n rho(C_b^(-1/2) r_n) + (theta - theta_0)' P^-1 (theta - theta_0) / 2.

    row      one measured series: a voltage magnitude, or P or Q in a line
    r_n      Haar coefficient n of all rows' residuals, measured minus modelled
    C_b      their covariance in the band b of time scales that holds n
    rho      the loss
    theta    the parameters; theta_0 is their recorded value, and P their prior covariance
"""
