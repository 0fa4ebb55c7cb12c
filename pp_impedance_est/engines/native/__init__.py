"""The problem with its circuit laws eliminated, solved by Newton steps on BLAS."""
