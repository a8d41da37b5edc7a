"""Running a method, judging its end, and differentiating its solution."""
