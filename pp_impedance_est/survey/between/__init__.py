"""Corrects the services and switches between parts, which no part can judge alone.

1. `ties`: propose other states of the switches between two areas, by the `likeness` of voltages.
2. `strays`: propose to move a home whose voltage follows another part's.
3. `proposal`: apply a proposed edit to the parts, giving other `Connections`.
4. `trials`: fit the parts with and without the edit, and accept it if the readings prove it.
"""
