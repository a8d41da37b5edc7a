"""Curvature from gradients alone.

models      BFGS, as a dense matrix or with limited memory
curvature   a model, and the differences of gradients that check it before a solve may end
on_box      the method on a box; with constraints it is `interior`, through `interior.curvature`
"""
