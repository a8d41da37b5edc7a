"""What is being solved, and what a solve returns."""
