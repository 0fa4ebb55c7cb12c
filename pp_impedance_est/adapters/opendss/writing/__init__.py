"""Writes corrections into a copy of an OpenDSS script.

1. `additions` gives the commands for new lines, buses and loads.
2. `writer` adds those for impedances, connections, transformers and switches.
3. `writer` puts the commands into the script, and checks that OpenDSS took them.
"""
