"""The default method with `eq` or `ineq`: a primal-dual interior-point method that stays feasible.

method        the iteration, on one page
iterate       its state, and the KKT system at a point
start         the first slacks and multipliers of a mode
centring      how far μ may fall
direction     Mehrotra's predictor and corrector, Gondzio's correctors, and the curvature probe
line_search   backtracking with second-order corrections
update        the next state and Hessian, and the changes of mode
"""
