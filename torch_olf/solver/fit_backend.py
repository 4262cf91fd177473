"""Which form a fit's Jacobian takes: sparse if it proves so, else dense if small, else products."""

from torch_olf.checks.subject import generic_point, unless_refused
from torch_olf.linear import rowwise as rw
from torch_olf.linear.fit_jacobian import DenseFit, FitJacobian, FitSparsity, ProductFit
from torch_olf.linear.jacobian import DENSE_ENTRIES, Jacobian, tracked
from torch_olf.linear.kkt.choice import SPARSE_VARIABLES
from torch_olf.linear.sparse import factorisation
from torch_olf.problems.classes import LeastSquares

#: The matrices of the Jacobian's size that a dense step keeps at once.
COPIES = 8
#: Under ``"auto"``, the most rows or columns of a dense Jacobian, whichever are fewer.
LARGEST = 1000


class FitBackend:
    """The ``linear_solver`` of that name for the Levenberg-Marquardt steps of ``problem``."""

    def __init__(self, problem: LeastSquares, choice: str) -> None:
        rows = problem.residual.size + problem.constraint_count
        fits = COPIES * problem.x0.numel() * rows <= DENSE_ENTRIES
        small = choice == "dense" or min(rows, problem.size) <= LARGEST
        self._dense = fits and small and choice != "krylov"
        self._sparsity: FitSparsity | None = None
        wanted = choice == "sparse" or (choice == "auto" and problem.size > SPARSE_VARIABLES)
        if wanted and not problem.batched and factorisation.available():
            x = tracked(generic_point(problem, problem.bounds.inside(problem.x0)))
            if (values := unless_refused(lambda: problem.residuals(x))) is not None:
                self._sparsity = FitSparsity.find(Jacobian(values, x), choice == "sparse")

    def build(self, jacobian: Jacobian) -> tuple[FitJacobian, rw.Flag]:
        """Return the Jacobian with zeros for what is not finite, and whether all was."""
        if self._sparsity is not None and (found := self._sparsity.of(jacobian)) is not None:
            return found
        self._sparsity = None
        return DenseFit.of(jacobian) if self._dense else ProductFit.of(jacobian)
