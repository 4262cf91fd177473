import torch

from torch_olf.linear.subspace import Lanczos, Subspace, orthogonalise


def normal(device, *shape):
    return torch.randn(shape, dtype=torch.float64, device=device)


def assert_factorises(space, J):
    U, Q = space.directions, space.images
    identity = torch.eye(space.size).to(J)
    torch.testing.assert_close(U @ U.T, identity)
    torch.testing.assert_close(Q @ Q.T, identity)
    torch.testing.assert_close(J @ U.T, Q.T @ space.matrix)
    torch.testing.assert_close(space.projected(), U @ J @ U.T)


def test_a_subspace_factorises_its_operator_also_when_restricted_and_grown_again(device):
    J = normal(device, 12, 12)
    space = Subspace(J[0], 8)
    assert all(space.add(v, J.mv) for v in normal(device, 6, 12))
    assert not space.add(space.directions[:2].sum(0), J.mv)
    assert_factorises(space, J)
    part = space.restricted(normal(device, 6, 3))
    assert part.add(normal(device, 12), J.mv)
    assert_factorises(part, J)


def test_growing_a_resumed_subspace_leaves_the_state_it_came_from(device):
    J = normal(device, 12, 12)
    space = Subspace(J[0], 8)
    for v in normal(device, 3, 12):
        space.add(v, J.mv)
    state = space.state()
    copies = {name: rows.clone() for name, rows in state.items()}
    for source in (state, copies):
        resumed = Subspace.resumed(source, 8)
        resumed.add(normal(device, 12), J.mv)
        assert_factorises(resumed, J)
    assert all(state[name].equal(copies[name]) for name in state)


def test_lanczos_finds_all_eigenvalues_of_an_ill_conditioned_matrix(device):
    spectrum = torch.logspace(-6, 2, 20, dtype=torch.float64, device=device)
    basis = Lanczos(spectrum, 20)
    direction = torch.ones_like(spectrum) / 20**0.5
    for _ in range(20):
        direction, coupling = basis.add(direction, lambda v: spectrum * v)
    assert coupling == 0
    torch.testing.assert_close(torch.linalg.eigvalsh(basis.matrix), spectrum, rtol=1e-6, atol=0)


def test_orthogonalising_does_not_overflow_in_single_precision(device):
    basis = torch.tensor([[1.0, 0.0]], device=device)
    coordinates, direction, rest = orthogonalise(basis, basis.new_tensor([3e30, 4e30]))
    found = [float(coordinates) / 1e30, rest / 1e30, *direction.tolist()]
    torch.testing.assert_close(found, [3.0, 4.0, 0.0, 1.0], rtol=1e-6, atol=1e-6)
