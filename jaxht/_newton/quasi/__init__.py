"""Curvature from gradients alone.

models      BFGS, as a dense matrix or with limited memory
curvature   a model, and the differences of gradients that check it before a solve may end
box_search  the gradients of one iteration on a box
on_box      the method on a box; with constraints it is `interior`, through `interior.curvature`
"""
