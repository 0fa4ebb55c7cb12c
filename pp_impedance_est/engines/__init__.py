"""The solvers, each of which turns a Problem into a Solution.

1. `native`: the default problem, by Gauss-Newton steps with a power flow inside.
2. `paper`: the problem of Vanin et al., by damped Newton steps with a power flow inside.
3. `qcp`: either problem, written out in Pyomo for an interior-point solver.

`qp` solves the small quadratic programmes that keep the steps of the first two within bounds.

Symbols:
  theta   the parameters, in which every impedance is affine
  row     one measured channel: a voltage magnitude, or a P or Q that flows in a line
  port    a pair of conductors at a bus, at which a load draws or a voltage is read
  drive   the loads' currents and the three source phasors, in which the circuit is linear
  J, W    the Jacobian of the modelled rows by theta, and the rows' precision
"""
