"""From files and frames to aligned readings with standard deviations."""
