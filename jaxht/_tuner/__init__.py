"""The paper, to be read beside it.

step          the three lines of Algorithms 1 and 2
gains         the certified γ and β, and the gains a and b that keep a step in the box
normalisers   N
algorithms    the two algorithms as a solver runs them
reduced       either tuner on the reduced problem of section II
on_box        a tuner as a solver's whole method, within bounds
on_rows       the same with `eq` or `ineq`
accelerated   ours: the same three lines with γ = 1/β and restarts
"""
