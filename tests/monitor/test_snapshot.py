import pytest
import torch

import torch_olf as olf
from torch_olf.monitor.snapshot import as_callbacks


def test_repr_is_short_and_leaves_out_what_is_absent():
    snapshot = olf.Snapshot(3, 3, torch.tensor(1 / 3), residuals={"eq": 1.23456e-9})
    assert repr(snapshot) == "Snapshot(step=3, t=3, V=0.3333, residuals={'eq': 1.235e-09})"


def test_repr_gives_the_range_of_a_batch():
    V = torch.linspace(1, 2, 500)
    snapshot = olf.Snapshot(1, 0.5, V, on_schedule=V < 1.5)
    assert repr(snapshot) == "Snapshot(step=1, t=0.5, V=1 to 2, on_schedule=250 of 500)"


def test_callback_is_none_one_or_several():
    assert [as_callbacks(given) for given in (None, print, (print, len))] == [
        [],
        [print],
        [print, len],
    ]


@pytest.mark.parametrize("bad", ["runs", olf.TensorBoard, [print, 3]])
def test_what_is_no_callback_is_refused(bad):
    with pytest.raises(TypeError, match="callable of one Snapshot"):
        as_callbacks(bad)
