"""What is unknown and what is assumed: plain data, no solver."""
