"""Rewriting `abs`, `max`, `min` and norms as new variables and inequalities, where that is exact.

graph    a traced function as a flat list of operations
forms    the kinks, and the inequalities that stand for each
signs    which of them can do nothing but harm by rising
reading  which of their entries reach the outputs
lifting  the rewritten functions
"""
