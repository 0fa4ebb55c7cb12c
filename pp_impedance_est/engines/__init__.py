"""Two ways from a Problem to a Solution."""
