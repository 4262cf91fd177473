"""How much of a backward pass is arithmetic, which a batch of passes cannot share."""

import math

from torch import Tensor

#: Dispatching one node of the graph takes as long as the arithmetic on this many entries.
ENTRIES_PER_NODE = 3000


def arithmetic_share(output: Tensor) -> float:
    """Return that share for the graph behind ``output``, from the sizes of its nodes."""
    seen, waiting, entries = set(), [output.grad_fn], 0
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
            entries += sum(math.prod(part.shape) for part in getattr(node, "_input_metadata", ()))
    return entries / (entries + ENTRIES_PER_NODE * max(len(seen), 1))
