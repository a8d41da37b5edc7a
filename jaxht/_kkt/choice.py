"""Picking the back end. No other code asks how large a problem is."""

from jaxht._kkt.dense import Dense
from jaxht._kkt.interface import Backend
from jaxht._kkt.matrix_free import MatrixFree
from jaxht._problem.problem import Problem

DENSE_AT_MOST = 500  # variables; a factorisation then costs about as much as a Krylov solve
DENSE_FACES_AT_MOST = 200  # less on a box, where each face step factorises several times
FEW_ROWS = 0.1  # per variable; more make the matrix-free preconditioner as costly as the matrix
ENTRIES_AT_MOST = 50_000_000  # 400 MB for each copy of the matrices


def choose_backend(problem: Problem, *, for_face_steps: bool = False) -> Backend:
    """Dense, unless the variables are many and the rows few. What fits neither is refused."""
    size, rows = problem.box.lower.size, problem.eq.size + problem.ineq.size
    limit = DENSE_FACES_AT_MOST if for_face_steps else DENSE_AT_MOST
    is_dense = size <= limit or rows > FEW_ROWS * size
    if (size + rows) * (size if is_dense else rows) > ENTRIES_AT_MOST:
        raise ValueError(
            f"eq and ineq have {rows} rows on {size} variables, too many for dense Jacobians. "
            "Pass limits on single variables as bounds, or use a sparse solver such as IPOPT."
        )
    return Dense() if is_dense else MatrixFree()
