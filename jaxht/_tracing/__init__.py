"""Tracing the user's functions, and reusing compiled programs."""
