"""Parts that several tests and benchmarks use."""
