"""The paper, to be read beside it.

algorithm           Algorithms 1 and 2, as `init` and `update`
gains               the certified γ and β, and the gains a and b that keep a step in the box
normalisers         N
variable_reduction  section II: x = (θ, z), and z = p(θ)

And what we have built on it.

accelerated         the same three lines with γ = 1/β and restarts
reduced_problem     either tuner along the constraints' tangents, for a solve and for optax
solver_steps        either tuner's step in a solve, with the `state` that is kept around it
method              a tuner as a solve's method, with `on_box` or `with_constraints` as its steps
"""
