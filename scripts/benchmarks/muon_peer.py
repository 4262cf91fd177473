"""``torch.optim.Muon``, in a precision that this processor is fast in."""

from unittest import mock

import torch


class _InFloat32(torch.optim.Muon):
    def step(self, closure=None):
        with mock.patch.object(torch.Tensor, "bfloat16", torch.Tensor.clone):
            return super().step(closure)


# It always iterates in bfloat16, which is many times slower where the processor has to emulate it.
Muon = torch.optim.Muon if torch.cpu.get_capabilities().get("avx512_bf16") else _InFloat32
