"""The test suite, with the independent oracles that the benchmarks also use."""
