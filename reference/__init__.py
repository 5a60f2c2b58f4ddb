"""Reference problems that the tests and the benchmarks share."""
