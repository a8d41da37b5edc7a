"""The default method with `eq` or `ineq`: a primal-dual interior-point method that stays feasible.

method        the iteration, on one page
standard_form the problem as equalities and gaps, and its derivatives
curvature     the exact Hessian, or a quasi-Newton model
iterate       its state, and the KKT system at a point
start         the first slacks and multipliers of a mode
centring      how far μ may fall
direction     Mehrotra's predictor and corrector, Gondzio's correctors, and the curvature probe
line_search   backtracking with second-order corrections
update        the next state, and the changes of mode
"""
