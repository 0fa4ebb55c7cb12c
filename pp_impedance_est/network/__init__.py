"""Three-phase tables in SI units, their topology, reduction and power flow."""
