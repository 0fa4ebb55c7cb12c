"""The network model in SI units, its division into parts, and its power flow.

1. `tables` holds the lines, customers and supplies that every model is read into.
2. `split_phase` turns secondaries that are metered from leg to leg into single-phase ones.
3. `areas` cuts the network at its transformers, and `sections` cuts large areas further.
   `transfers` moves lines between areas. `topology` has their graph searches.
4. `reduction` merges an area's lines into the segments that readings can tell apart: a `grid`.
5. `circuit` solves the grid, by sums along paths or else with the sparse `tableau`. `neutrals` adds
   a fourth conductor where the earth carries current.
6. `sensitivity` differentiates the voltages by the impedances.
7. `comparison` checks that the tables give the same voltages as the model's native tool.

Symbols:

    Z, Y    series impedance (ohm) and shunt admittance (S), 3 x 3, phase to neutral
    border  the fourth row and column of Z or Y, for the return through the earth
    port    a pair of conductors at a bus, where current is drawn or voltage is read
    drive   the load ports' currents (A), followed by the three source phasors (V)
    v_gain  [port, drive], such that the ports' voltages are v_gain @ drive
    share   [conductor, port], the current in a conductor per ampere drawn at a port
"""
