"""Series on their own clocks to readings on one time axis."""
