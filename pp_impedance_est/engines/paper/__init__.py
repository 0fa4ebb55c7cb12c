"""The native solver of the problem of Vanin et al., in which every reading has a separate weight.

1. `objective`: the residuals at theta and at each step's `deviations`, by a power flow.
2. `rounding`: the objective with its absolute values rounded off.
3. `system`: the Newton system on theta, with its gradient by `adjoint` and its Hessian by
   `jacobian`.
4. `newton`: damped steps with a line search, while the rounding shrinks.

A *deviation* is how far a power or the source is from its given value at one step. A *stand-in* is
a pseudo-measurement of a power. `engines` lists the symbols.
"""
