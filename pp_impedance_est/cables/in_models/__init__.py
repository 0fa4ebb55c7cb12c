"""Cable types as OpenDSS scripts and pandapower nets define them."""
