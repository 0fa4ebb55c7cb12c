"""pandapower nets: read through an OpenDSS twin, and corrected in their own tables."""
