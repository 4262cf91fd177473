"""How much of a backward pass is arithmetic, which a batch of passes cannot share."""

import math

from torch import Tensor

from torch_olf.linear.taps import graph_nodes

#: Dispatching one node of the graph takes as long as the arithmetic on this many entries.
ENTRIES_PER_NODE = 3000


def arithmetic_share(output: Tensor) -> float:
    """Return that share for the graph behind ``output``, from the sizes of its nodes."""
    nodes = list(graph_nodes([output]))
    parts = (part for node in nodes for part in getattr(node, "_input_metadata", ()))
    entries = sum(math.prod(part.shape) for part in parts)
    return entries / (entries + ENTRIES_PER_NODE * max(len(nodes), 1))
