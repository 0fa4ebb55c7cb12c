"""What a fit's residuals tell, without solving it again.

The modules are independent tools, and use the symbols of `fitting`:

1. `comparison`: which of two fits is the likelier, and whether its gain is steady over time.
2. `sandwich`: by how much a fit's variances are too small.
3. `regressors`: the score test for further unknowns.
4. `habits`: that test's equations for each customer's power factor and split between phases.
5. `misfit`: residuals that follow the metered demand, and so show a wrong circuit.
6. `unmetered`: demand that no meter reads.
7. `switching`: when a capacitor is on.
8. `drops`: how a voltage follows the drops in a transformer's R and X.
"""
