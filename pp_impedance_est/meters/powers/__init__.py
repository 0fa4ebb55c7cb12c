"""Turns whatever a meter registers into signed active and reactive power.

1. `signs` makes sure that a register's direction and the sign of its values do not cancel.
2. `registers` chooses among registers that give the same quantity.
3. `netting` adds up tariffs and quadrants, and subtracts export from import.
4. `phasors` derives a missing P or Q from current, apparent power, power factor or angle, with the
   formulas of `reactive`.
5. `instants` flags the powers that mix instantaneous readings with interval means.

Symbols:

 P    active power in W, positive for consumption (import)
 Q    reactive power in var, positive for an inductive load
 S    apparent power in VA, with S² = P² + Q²
 phi  the angle by which the current lags the voltage

A `unit_phasor` is cos(phi) + j sin(phi) at each step. A gross power is import plus export.
"""
