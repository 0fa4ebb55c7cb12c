"""Speed, memory and accuracy on simulated readings: `python -m benchmarks`."""
