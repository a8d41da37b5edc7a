"""Solved counts and false successes on 100,000 planted problems in wild units."""

import numpy as np

from benchmarks import harness
from benchmarks.problems.planted import DECADES, ROWS, draw, outcomes

COUNT = 100_000


def main() -> None:
    rows, count = [], COUNT // len(ROWS) // len(DECADES)
    for dtype, decades in DECADES.items():
        for seed, kind in enumerate(ROWS, start=1000 * decades):
            found = outcomes(draw(seed, kind, decades, count), dtype)
            solved, false = found.is_solved.sum(), found.is_false.sum()
            worst = found.distances[np.asarray(found.results.success)].max()
            rows.append(
                [dtype.__name__, kind, solved, count - solved - false, false, f"{worst:.0e}"]
            )
    totals = [sum(row[column] for row in rows) for column in (2, 3, 4)]
    header = [
        "Precision",
        "Constraints",
        "Solved",
        "Honest failure",
        "False success",
        "Farthest success",
    ]
    harness.report("differential", header, [*rows, ["**All**", "", *totals, ""]])


if __name__ == "__main__":
    harness.use_float64()
    main()
