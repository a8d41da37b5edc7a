"""Patterns of derivatives, and their colouring."""
