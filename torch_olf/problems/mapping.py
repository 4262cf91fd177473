"""Running a function written for one problem on many points."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_olf.devices import out_of_memory
from torch_olf.problems.vectorise import Outputs, vectorised


class RowMap:
    """Maps a function over leading dimensions: by ``vmap``, or by a loop once that has failed."""

    def __init__(self) -> None:
        self.vectorised = True

    def __call__(
        self, function: Callable[..., Outputs], points: Sequence[Tensor], data: Sequence[Tensor]
    ) -> Outputs:
        """Return ``function(*points, *data)`` for each vector of ``points``.

        The tensors in ``data`` have one entry for each row of the last leading dimension.
        """
        lead = points[0].shape[:-1]
        if not lead:
            return function(*points, *data)
        if lead.numel() > 1 and self.vectorised:
            mapped = vectorised(function, len(points) + len(data))
            for _ in lead[:-1]:
                mapped = vectorised(mapped, len(points))
            try:
                return mapped(*points, *data)
            except Exception as error:  # The loop raises it again if it is the callable's own.
                if out_of_memory(error):
                    raise
        outputs = _loop(function, points, data)
        self.vectorised = self.vectorised and lead.numel() == 1
        return outputs


def _loop(
    function: Callable[..., Outputs], points: Sequence[Tensor], data: Sequence[Tensor]
) -> Outputs:
    lead = points[0].shape[:-1]
    vectors = zip(*(point.flatten(0, -2).unbind() for point in points), strict=True)
    entries = [tensor.unbind() for tensor in data]
    results = [
        function(*vector, *(entry[i % lead[-1]] for entry in entries))
        for i, vector in enumerate(vectors)
    ]
    return tuple(torch.stack(column).unflatten(0, lead) for column in zip(*results, strict=True))
