"""Picking the back end, from the size and the sparsity of a problem."""

from jaxht._jax import platforms
from jaxht._kkt.augmented import Graph
from jaxht._kkt.dense import Dense
from jaxht._kkt.interface import Backend
from jaxht._kkt.matrix_free import MatrixFree
from jaxht._kkt.normal_equations import DenseNormal, KrylovNormal, NormalEquations, SparseNormal
from jaxht._kkt.sparse import Sparse
from jaxht._kkt.sparse_faces import SparseFaces
from jaxht._linalg.elimination import TooMuchFill
from jaxht._problem.problem import Problem
from jaxht._sparsity.colouring import star_of
from jaxht._sparsity.patterns import Pattern, Sparsity

DENSE_AT_MOST = 500  # variables; a factorisation then costs about as much as a Krylov solve
DENSE_FACES_AT_MOST = 200  # less on a box, where each face step factorises several times
DENSE_MODEL_AT_MOST = 200  # for quasi-Newton curvature, whose check takes a gradient a variable
DENSE_FIT_AT_MOST = 2000  # a QR factorisation then takes about a second
FEW_PARAMETERS = 32  # their Jacobian is no larger than what a gradient keeps of its function
FEW_ROWS = 0.1  # per variable; more make the matrix-free preconditioner as costly as the matrix
ENTRIES_AT_MOST = 50_000_000  # 400 MB for each copy of the matrices

SPARSE_FROM = 50  # variables; with fewer, looking for a pattern costs more than it can save
FACTOR_AT_MOST = 20_000_000  # entries; with their indices and copies, about 2 GB
# The cost of a step, in multiplications by LAPACK: for each multiplication of a sparse
# factorisation, each entry of its factor, and each variable of a matrix-free problem.
PER_UPDATE, PER_ENTRY, PER_KRYLOV_VARIABLE = 40, 500, 50_000
KRYLOV_ROWS = 100  # at about this many, projecting out the rows costs as much as the rest
ALWAYS_DENSE_ROWS = 8  # a tuner takes so few in a handful of passes over the variables
GRAM_AT_MOST = 20_000_000  # multiplications; a millisecond or so, at every step of a tuner
DENSE_BLOCK = 24  # entries in a mean row and a mean column
THIN = 8  # entries in a mean row of a Hessian, and products that find them
# On a box, conjugate gradients fail where the conditioning is that of a long chain, and those
# Hessians fill in least. These are limits on the variables for which a pattern is looked for; the
# entries in a mean row; and the factor's entries and updates for each of them.
FACES_AT_MOST, FACE_ENTRIES, FACE_FILL, FACE_UPDATES = 20_000, 32, 2, 8
KEPT_BACKENDS = 32  # as many as there are programs


def choose_backend(problem: Problem, *, for_face_steps: bool = False) -> Backend:
    """Sparse if that pays. Else dense, unless the variables are many and the rows few."""
    if problem.sparsity and (sparse := sparse_backend(problem.sparsity)):
        return sparse
    size, rows = problem.box.lower.size, problem.eq.size + problem.ineq.size
    is_dense = _is_dense(size, rows, DENSE_FACES_AT_MOST if for_face_steps else DENSE_AT_MOST)
    if not _fits(size, rows, is_dense):
        raise ValueError(
            f"eq and ineq have {rows:,} constraints on {size:,} variables, too many for dense "
            f"matrices. minimize then needs a sparse factor of under {FACTOR_AT_MOST:,} entries. "
            "For that, keep index arrays and sparse matrices concrete, not traced; if many terms "
            "share a sum, make it a variable and define it by an equality; and pass limits on "
            "single variables as bounds."
        )
    pattern = problem.sparsity.hessian if problem.sparsity else None
    if for_face_steps and pattern and not is_dense and (faces := sparse_faces(pattern)):
        return faces
    star = None if pattern is None else star_of(pattern)
    return Dense(star) if is_dense else MatrixFree(star)


def has_backend(problem: Problem) -> bool:
    size, rows = problem.box.lower.size, problem.eq.size + problem.ineq.size
    return _is_sparse(problem) or _fits(size, rows, _is_dense(size, rows, DENSE_AT_MOST))


def is_affordable(size: int, rows: int, sparsity: Sparsity | None) -> bool:
    """Whether a step takes no more than about a second, or is sparse."""
    is_dense = _is_dense(size, rows, DENSE_AT_MOST)
    is_small = _fits(size, rows, is_dense) and (size <= DENSE_FIT_AT_MOST or not is_dense)
    return is_small or bool(sparsity and sparse_backend(sparsity))


def has_dense_residuals(size: int, count: int) -> bool:
    """Whether a fit may hold its Jacobian whole, and factorise it at each step."""
    return size <= FEW_PARAMETERS or (size <= DENSE_FIT_AT_MOST and size * count <= ENTRIES_AT_MOST)


def has_gauss_newton(problem: Problem) -> bool:
    assert problem.fit
    residuals, size = problem.fit.residuals, problem.box.lower.size
    if not problem.is_constrained:
        return bool(residuals.pattern) or has_dense_residuals(size, residuals.size)
    if problem.sparsity and not problem.sparsity.hessian:  # which is for quasi-Newton curvature
        return False
    return has_backend(problem) and (residuals.has_forward_mode or has_dense_root(problem))


def has_dense_root(problem: Problem) -> bool:
    """Whether the interior method takes a fit's curvature as a triangular factor."""
    assert problem.fit
    is_small = has_dense_residuals(problem.box.lower.size, problem.fit.residuals.size)
    return is_small and isinstance(choose_backend(problem), Dense)


def residual_backend(residuals: Pattern) -> Sparse | None:
    """For a fit on a box, whose residuals are its soft rows."""
    return sparse_backend(Sparsity(residuals.split(0)[0], residuals, None))


def has_dense_model(problem: Problem) -> bool:
    return problem.box.lower.size <= DENSE_MODEL_AT_MOST and not _is_sparse(problem)


def _is_sparse(problem: Problem) -> bool:
    return bool(problem.sparsity and sparse_backend(problem.sparsity))


def choose_normal(problem: Problem) -> NormalEquations:
    """For the tuners' projections. Linear rows are factorised once, so they may cost more."""
    if problem.sparsity and (sparse := sparse_backend(problem.sparsity)):
        return SparseNormal(sparse)
    size, rows, dense = problem.box.lower.size, problem.eq.size + problem.ineq.size, DenseNormal()
    is_linear = all(part.is_linear(problem.box.lower) for part in (problem.eq, problem.ineq))
    is_cheap = rows <= ALWAYS_DENSE_ROWS or size * dense.capacity(problem) ** 2 <= GRAM_AT_MOST
    fits = rows <= ALWAYS_DENSE_ROWS or _fits(size, rows, False)
    return dense if fits and (is_cheap or is_linear) else KrylovNormal()


def may_be_sparse(size: int, rows: int, is_first_order: bool) -> bool:
    return size >= SPARSE_FROM and rows > (ALWAYS_DENSE_ROWS if is_first_order else 0)


def has_dense_blocks(rows: Pattern) -> bool:
    """Then products with the rows' own function cost far less than their entries would."""
    return rows.rows.size > DENSE_BLOCK * max(rows.shape)


def is_thin(hessian: Pattern) -> bool:
    """Whether its entries cost less than a dense matrix, or than probes, on any back end."""
    size = hessian.shape[0]
    return hessian.rows.size <= THIN * size and star_of(hessian).products <= THIN


def are_sparse_enough(rows: Pattern) -> bool:
    """Whether a factor that held these entries alone would pay."""
    return PER_ENTRY * rows.rows.size < _cost_without_pattern(*rows.shape[::-1])


@platforms.cached(KEPT_BACKENDS)
def sparse_backend(sparsity: Sparsity) -> Sparse | None:
    if not (sparsity.eq and sparsity.ineq):
        return None
    rows = sparsity.eq.shape[0] + sparsity.ineq.shape[0]
    rival = _cost_without_pattern(sparsity.eq.shape[1], rows)
    try:
        graph = Graph(sparsity, int(min(FACTOR_AT_MOST, rival / PER_ENTRY)))
    except TooMuchFill:
        return None
    plan = graph.elimination
    cost = PER_UPDATE * plan.updates + PER_ENTRY * plan.rows.size
    return Sparse(graph) if cost < rival else None


@platforms.cached(KEPT_BACKENDS)
def sparse_faces(hessian: Pattern) -> SparseFaces | None:
    """For a box, if a factorisation costs no more than a few products with the Hessian."""
    entries, size = hessian.rows.size, hessian.shape[0]
    if entries > FACE_ENTRIES * size or star_of(hessian).products > FACE_ENTRIES:
        return None
    try:
        faces = SparseFaces(hessian, FACE_FILL * (entries + size))
    except TooMuchFill:
        return None
    return faces if faces.elimination.updates <= FACE_UPDATES * (entries + size) else None


def _is_dense(size: int, rows: int, limit: int) -> bool:
    return size <= limit or rows > FEW_ROWS * size


def _fits(size: int, rows: int, is_dense: bool) -> bool:
    return (size + rows) * (size if is_dense else rows) <= ENTRIES_AT_MOST


def _cost_without_pattern(size: int, rows: int) -> float:
    is_dense = _is_dense(size, rows, DENSE_AT_MOST)
    if not _fits(size, rows, is_dense):
        return float("inf")
    if is_dense:
        return 2 * size**2 * (size + rows)
    return size * PER_KRYLOV_VARIABLE * (1 + rows / KRYLOV_ROWS) ** 2
