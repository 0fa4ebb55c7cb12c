"""What may be wrong with the inputs: a file for each kind of fault, and one judge."""
