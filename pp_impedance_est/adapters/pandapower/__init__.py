"""pandapower nets: read through an OpenDSS twin, and corrected in the net's tables.

The twin is an OpenDSS script with the same electrical behaviour as the net. `model` holds the
interface, and runs these steps:

1. `faults` checks the net's tables, whose rows and values `elements` reads.
2. `solver` has pandapower solve a copy, to learn the admittances that it gives each branch.
3. `twin` writes the twin, a `script.Twin`, with `switches` and `transformers`.
4. The OpenDSS adapter reads the twin, and `reader` gives the tables the net's `names` and
   `nameplates`.
5. `guard` compares the twin's voltages with pandapower's under test loads.
6. `writing` puts corrections into the net.

Symbols and terms:

    Z1, Z0  the positive-sequence and zero-sequence impedances (ohm)
    Y       a nodal admittance matrix (S, or pu on the net's sn_mva)
    row     an element of the net, as its table and index
    key     the OpenDSS class and name of an element of the twin, such as "line.line_3"
"""
