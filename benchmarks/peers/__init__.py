"""The other solvers, with settings that reach the benchmarks' accuracy as fast as we could."""
