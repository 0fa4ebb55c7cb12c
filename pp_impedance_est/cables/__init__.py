"""Names each line's cable type from a catalogue, given what a fit says about its impedance."""
