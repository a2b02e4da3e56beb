"""Records with known answers, and their measures. The benchmarks use them too."""
