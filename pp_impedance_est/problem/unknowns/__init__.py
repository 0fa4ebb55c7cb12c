"""The impedances as unknowns: their parameters, priors and constraints."""
