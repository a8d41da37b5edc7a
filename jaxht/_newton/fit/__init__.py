"""Least squares: Gauss–Newton curvature for the box method and for the interior method.

jacobians  the residuals and their Jacobian, dense or sparse, and the damped step that they give
on_box     Levenberg–Marquardt steps, which take the tuner's place in the box method
interior   Gauss–Newton curvature for the interior method
curvature  the full Hessian, for large residuals and for the termination rule
"""
