"""What is solved, and the checks of an answer. The tests use these too."""
