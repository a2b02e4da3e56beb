"""Data in, sums and a solution out: the order of the reads, the choices and the warnings."""
