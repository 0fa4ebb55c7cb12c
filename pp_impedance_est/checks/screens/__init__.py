"""Faults in single readings, which are set aside without a trial."""
