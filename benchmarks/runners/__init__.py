"""Each measures one thing, and rewrites its tables in docs/benchmarks.md."""
