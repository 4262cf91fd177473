"""What a run says of the judge's findings: the cause, the constraint or player, and the remedy."""

from torch import Tensor

from torch_olf.checks.callables import Flaw
from torch_olf.problems.problem import Problem
from torch_olf.results import BLOCKS

MOST_NAMED = 6

UNBOUNDED = (
    "The objective falls without limit along a feasible ray or curve. Add bounds or a constraint, "
    "or check the sign of the objective."
)
FLAWS = {
    Flaw.CUT: (
        "The values of the callables disagree with their gradients here, so part of a graph is "
        "cut. Look for .item(), .detach(), float(), NumPy or the math module, and use torch's "
        "functions in their place."
    ),
    Flaw.RANDOM: (
        "A callable is random: calls at one point give different values. Call model.eval() to "
        "turn dropout off and draw the noise once, outside the callable, or use olf.optim.OLFAdam."
    ),
}


def not_optimal(who: str) -> str:
    """Return the message for a stationary point that ``who`` would leave."""
    return (
        f"The point is stationary, but {who} can still improve by a small move, as at a maximum or "
        "a saddle. Start elsewhere, and check that a solution exists."
    )


def player_name(problem: Problem, index: int) -> str:
    """Return how a message names a problem's player."""
    if problem.symmetric:
        return "the objective"
    if problem.follows is not None:
        return "the follower y" if index else "the leader x"
    if problem.sign is not None:
        return "the maximiser y" if index else "the minimiser x"
    return f"player {index}"


def infeasible(problem: Problem, culprits: Tensor) -> str:
    """Return the message for a mask of the constraints that conflict."""
    names, kinds = [], (problem.ineq, problem.eq)
    for kind, entries in zip(kinds, culprits.split([kind.size for kind in kinds]), strict=True):
        for name, span in kind.spans().items():
            indices = entries[span].nonzero()[:, 0].tolist()
            if name is None and kind.size > 1:
                names += [f"{kind.kind}[{index}]" for index in indices]
            elif indices:
                names.append(kind.label(name))
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    within = " within the bounds" if problem.bounds.size else ""
    return (
        f"No point nearby meets the constraints{within}: no small move lessens the violation of "
        f"{', '.join(names[:MOST_NAMED])}{more}. Relax or correct them; if they are not convex, "
        "another start may help."
    )


def worst(residuals: dict[str, float]) -> str:
    """Return a clause that names the largest residual, and the most violated constraint."""
    block = max((name for name in residuals if name in BLOCKS), key=residuals.__getitem__)
    text = f"the largest residual is {block} at {residuals[block]:.2g}"
    named = {name: value for name, value in residuals.items() if name not in BLOCKS and value > 0}
    if not named:
        return text
    name = max(named, key=named.__getitem__)
    return f'{text}, with "{name}" violated by {named[name]:.2g}'
