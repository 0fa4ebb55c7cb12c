"""The only code that knows the data models of OpenDSS and pandapower.

1. `foreign` refuses the files of other tools, and says how to convert them.
2. `models` loads any other source as a `Model`.
3. `opendss` reads a script or a running instance into the network tables, and writes corrections
   back as commands.
4. `pandapower` translates a net into an OpenDSS script, its twin, so that the same reader serves.
   It writes corrections back into the net's tables.
"""
