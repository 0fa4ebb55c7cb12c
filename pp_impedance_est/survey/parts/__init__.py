"""The parts of a circuit: which feeds which (`tree`), the estimate of one (`estimator`), what its
homes' voltages look like to other parts (`likeness`), and many of them at once (`parallel`)."""
