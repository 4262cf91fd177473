"""What must vanish: the problem classes and their optimality conditions."""

from torch_olf.problems.classes import Game, LeastSquares, Minimax, Minimize, VariationalInequality
from torch_olf.problems.problem import Problem, check_problem

__all__ = [
    "Game",
    "LeastSquares",
    "Minimax",
    "Minimize",
    "Problem",
    "VariationalInequality",
    "check_problem",
]
