import pytest
import torch

import torch_olf as olf
from torch_olf.monitor.progress import Progress


def test_the_line_is_throttled_and_ends_on_the_last_step(capsys):
    with Progress("solve") as progress:
        for step in range(1000):
            progress(olf.Snapshot(step, step, 1 / (1 + step)))
    out, err = capsys.readouterr()
    assert out == ""
    assert err.count("\r") < 100
    assert err.split("\r")[-1].startswith("solve: step 999  V 1.00e-03")
    assert err.endswith("\n")


@pytest.mark.parametrize(
    ("kept", "text"),
    [(True, "  on schedule"), (False, "behind schedule"), (torch.arange(3) > 0, "2 of 3 on sch")],
)
def test_the_line_says_whether_the_plan_is_kept_and_survives_an_error(capsys, kept, text):
    with pytest.raises(KeyError), Progress() as progress:
        progress(olf.Snapshot(1, 0.5, torch.tensor([1.0, 3.0, 2.0]), 2.0, kept))
        raise KeyError
    err = capsys.readouterr().err
    assert "t 0.5  V 3.00e+00  plan 2.00e+00" in err
    assert text in err
    assert err.endswith("\n")


def test_disabled_it_is_silent_and_falsy(capsys):
    with Progress(enabled=False) as progress:
        progress(olf.Snapshot(0, 0, 1.0))
    assert not progress
    assert capsys.readouterr() == ("", "")
