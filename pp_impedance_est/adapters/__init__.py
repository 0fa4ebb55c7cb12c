"""The only code that knows the data models of OpenDSS and pandapower."""
