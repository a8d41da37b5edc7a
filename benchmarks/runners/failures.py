"""Constrained batches in which some problems have no solution."""

import jaxht
from benchmarks import harness
from benchmarks.problems.arm import reaching

BATCHES = (4000, 0), (4000, 0.01), (4000, 1 / 3)  # size, and share out of reach


def main() -> None:
    rows = []
    for count, share in BATCHES:
        result, seconds = harness.warm(reaching(jaxht, count, share), repeats=3)[0]
        cells = f"{seconds / count * 1e6:,.0f}", f"{result.steps.mean():.1f}"
        rows.append([f"{count:,}", f"{share:.0%}", *cells])
    harness.report("failures", ["Problems", "Out of reach", "µs each", "Mean steps"], rows)


if __name__ == "__main__":
    harness.use_float64()
    main()
