"""On random problems with a planted answer, no layer claims anything untrue."""

import pytest
import scipy.optimize
import torch

from scripts.benchmarks.planted import Planted, verdicts
from torch_olf.flow import orbit


@pytest.mark.parametrize("first", [0, 100])
def test_solve_is_right_and_never_wrong(device, first):
    found = verdicts("solve", range(first, first + 100), device)
    assert found["untrue"] == []
    assert len(found["right"]) >= 97


@pytest.mark.parametrize(("layer", "count"), [("krylov", 24), ("integrate", 12), ("stepper", 12)])
def test_the_other_layers_claim_nothing_untrue(device, layer, count, monkeypatch):
    # A flow in poor units creeps until its work runs out.
    monkeypatch.setattr(orbit, "MAX_ATTEMPTS", 60)
    monkeypatch.setattr(orbit, "ATTEMPTS_PER_KINK", 5)
    found = verdicts(layer, range(count), device)
    assert found["untrue"] == []
    assert found["right"]


def test_the_stepper_does_not_run_along_a_flat_direction_until_rounding_hides_the_residual(device):
    found = verdicts("stepper", [10024, 10027], device)
    assert found["untrue"] == []


def test_the_planted_truth_is_scipys():
    cases = [case for case in map(Planted, range(120)) if case.kind == "linear"]
    assert {case.truth for case in cases} == {"CONVERGED", "INFEASIBLE", "UNBOUNDED"}
    for case in cases:
        bounds = [(lower, None) for lower in case.lower.tolist()]
        data = (part.numpy() for part in (case.q, case.A, case.b, case.E, case.e))
        found = scipy.optimize.linprog(*data, bounds, options={"presolve": False})
        assert {0: "CONVERGED", 2: "INFEASIBLE", 3: "UNBOUNDED"}[found.status] == case.truth
        if found.success:
            x = case.unit * (torch.from_numpy(found.x) + case.offset)
            assert case.verdict("CONVERGED", x) == "right"
            assert case.verdict("INFEASIBLE", x) == "untrue"
            assert case.verdict("CONVERGED", x - 100 * case.unit) == "untrue"
