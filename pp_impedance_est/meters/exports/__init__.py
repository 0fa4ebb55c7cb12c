"""The parts of `read_readings`: bytes -> tables -> series of each register -> one time axis."""
