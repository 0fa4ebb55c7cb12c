"""The native solver: Gauss-Newton steps, with the circuit laws solved exactly by a power flow."""
