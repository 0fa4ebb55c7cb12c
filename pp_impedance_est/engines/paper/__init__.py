"""The native solver of the paper's problem, in which every reading has a weight of its own."""
