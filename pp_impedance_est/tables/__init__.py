"""Turns the outcomes of all parts into the public tables and summary, and stores them.

1. `sections` groups the outcomes by area, and `public` declares the tables of a result.
2. `tabulation` makes the tables of lines, segments, customers, meters, areas, buses and voltages.
3. `findings`, `transformers`, `profile`, `headroom` and `warnings` make the other tables.
4. `truth` compares with a true model if one is given, and `summary` gives the headline figures.
5. `storage` encodes a result as JSON and CSV, and `previous` what the next period needs of it.
6. `outputs` writes the files.
"""
