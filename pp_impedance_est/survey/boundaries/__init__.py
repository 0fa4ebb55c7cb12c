"""How the parts of a circuit pass power and voltage to each other.

A part is a secondary, a section or a primary feeder. Parts form a tree, and meet at a boundary.

1. `upward`: a part tells the one above what it draws, and what voltage its meters imply there.
2. `readings`: that voltage is one more voltmeter for the part above.
3. `downward`: a part is told the boundary's voltage that all other meters imply.
4. `readings`: that is its busbar meter, against which its transformer shows.
"""
