"""Solved counts and false statuses on planted problems: in wild units, far out, and programs."""

import numpy as np

from benchmarks import harness
from benchmarks.problems import planning, planted, programs, shifted

IN_UNITS, FAR_OUT, PROGRAMS = 12_500, 2000, 1000  # of each kind, in each precision
MODELS = 1000


def main() -> None:
    rows = []
    for dtype, decades in planted.DECADES.items():
        seed = 1000 * decades
        families = {
            "Wild units": [
                planted.outcomes(planted.draw(seed + i, kind, decades, IN_UNITS), dtype)
                for i, kind in enumerate(planted.ROWS)
            ],
            "Far out": [
                shifted.outcomes(kind, shifted.draw(seed + i, kind, dtype, FAR_OUT))
                for i, kind in enumerate(shifted.KINDS)
            ],
            "Programs": [
                programs.outcomes(programs.draw(seed + i, kind, PROGRAMS), dtype)
                for i, kind in enumerate(programs.ROWS)
            ],
            "Planning models": [planning.outcomes(planning.draw(seed, dtype, MODELS), dtype)],
        }
        for name, found in families.items():
            solved, false = np.concatenate([[f.is_solved, f.is_false] for f in found], axis=1)
            counts = solved.size, solved.sum(), (~solved & ~false).sum(), false.sum()
            rows.append([name, dtype.__name__, *(f"{count:,}" for count in counts)])
    header = ["Family", "Precision", "Problems", "Solved", "Honest failure", "False status"]
    harness.report("differential", header, sorted(rows))


if __name__ == "__main__":
    harness.use_float64()
    main()
