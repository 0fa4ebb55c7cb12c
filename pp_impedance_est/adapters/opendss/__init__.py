"""OpenDSS scripts and instances: read into the tables, solved, and corrected."""
