"""Cable types as OpenDSS scripts and pandapower nets define them.

1. `geometries`: reject the line geometries on which OpenDSS would crash.
2. `linecodes`: turn linecodes, geometries and standard types into sequence values per km.
"""
