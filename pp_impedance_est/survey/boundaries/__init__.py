"""Passes power and voltage between the parts of a circuit.

A part is a secondary, a section or a primary feeder. Parts form a tree, and meet at boundaries.

1. `upward`: find what a part draws at its boundary, and what voltage its meters imply there.
2. `readings`: add that voltage to the part above as one more voltmeter.
3. `downward`: find the boundary's voltage that all other meters imply. At a bus without lines it is
   their weighted mean (`consensus`), and across a regulator it takes the tap steps (`regulators`).
4. `readings`: add that voltage to the part below as its busbar meter. The transformer's impedance
   shows against it.
"""
