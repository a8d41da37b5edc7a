"""Running a method, and differentiating its solution."""
