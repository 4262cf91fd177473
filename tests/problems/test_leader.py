"""Which constraints bind a follower, and the stationarity vector that results."""

import pickle

import pytest
import torch

import torch_olf as olf


def vector(*entries, device):
    return torch.tensor(entries, dtype=torch.float64, device=device)


@pytest.mark.parametrize("leader", [1, "x", None, torch.tensor(True)])
def test_leader_must_be_a_bool(leader):
    with pytest.raises(TypeError, match=r"leader is .* needs True"):
        olf.Minimax(lambda x, y: x * y, 1.0, 1.0, leader=leader)


@pytest.mark.parametrize("kkt", ["smoothed", "exact"])
def test_only_the_followers_forces_on_the_leader_change_sign(device, kkt):
    def build(leader):
        return olf.Minimax(
            lambda x, y: (x * x + 3 * x * y).sum(),
            vector(1.0, device=device),
            vector(2.0, device=device),
            ineq=lambda x, y: torch.cat([y - 5 * x, 7 * x]),
            eq=lambda x, y: torch.cat([11 * x, 13 * x + y]),
            leader=leader,
            kkt=kkt,
        )

    z = vector(1.0, 2.0, 1.0, 2.0, 3.0, 4.0, device=device)
    S, shared = build(True).stationarity(z), build(False).stationarity(z)
    assert S[0].item() == pytest.approx(8 + 5 * 1 + 7 * 2 + 11 * 3 - 13 * 4)
    assert shared[0].item() == pytest.approx(8 - 5 * 1 + 7 * 2 + 11 * 3 + 13 * 4)
    assert torch.allclose(S[1:], shared[1:])


ENTRIES = {
    "a slope that vanishes at the start": (lambda x, y: y[0] * y[0] - 1, True),
    "a factor that vanishes at the start": (lambda x, y: x[0] * y[0] - 1, True),
    "slopes that cancel": (lambda x, y: y[0] - y[1], True),
    "a kink far away": (lambda x, y: (y[0] - 20).relu() - x[0], True),
    "a tiny weight": (lambda x, y: x[0] + 1e-30 * y[1], True),
    "a narrow domain": (lambda x, y: (0.01 - y[0] * y[0]).sqrt(), True),
    "a zero weight": (lambda x, y: x.new_tensor([1.0, 0, 0]) @ torch.cat([x, y]), False),
    "terms that cancel": (lambda x, y: torch.cat([x, y]).sum() - y.sum(), False),
}


@pytest.mark.parametrize("name", ENTRIES)
def test_an_entry_binds_the_follower_if_it_involves_it(device, name):
    entry, involves = ENTRIES[name]
    problem = olf.Minimax(
        lambda x, y: x.sum() + y.sum(),
        vector(0.0, device=device),
        vector(0.0, 0.0, device=device),
        ineq=lambda x, y: torch.stack([x[0], entry(x, y), y[1]]),
        leader=True,
    )
    assert problem.follows.tolist() == [False, involves, True]


def test_the_callables_are_probed_within_the_bounds_only(device):
    seen = []

    def ineq(x, y):
        seen.append(torch.cat([x, y]).detach())
        return x - 3

    start = vector(0.5, device=device)
    olf.Minimax(lambda x, y: x @ y, start, start, ineq=ineq, bounds=[(0, 1)] * 2, leader=True)
    assert len(seen) > 2 and all(z.min() >= 0 and z.max() <= 1 for z in seen)


def objective(x, y):
    return x * x + y


def coupling(x, y):
    return y - x


def test_a_pickled_problem_keeps_its_leader():
    problem = olf.Minimax(objective, 2.0, 0.0, ineq=coupling, leader=True)
    copy = pickle.loads(pickle.dumps(problem))
    assert "leader=True" in repr(copy)
    assert olf.solve(copy).x.item() == pytest.approx(-0.5)
