"""Writes corrections into a pandapower net.

1. `additions` creates the new buses, lines and loads.
2. `writer` sets impedances, phases, connections, switches and transformers.
3. `writer` checks that pandapower took the impedances, and attaches the result tables.
"""
