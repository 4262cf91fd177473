"""Patterns, entries and factorisations against dense matrices."""

import math

import pytest
import torch

from torch_olf.linear.sparse.compression import compress
from torch_olf.linear.sparse.detection import Limits, column_entries
from torch_olf.linear.sparse.factorisation import GeneralFactoriser, SymmetricFactoriser

UNLIMITED = Limits(math.inf, 2**24)


class Counted:
    """A matrix that is known by its products, plus two terms that cancel but for rounding."""

    def __init__(self, matrix, cancelling=None):
        self.matrix, self.cancelling, self.passes = matrix, cancelling, 0
        self.shape, self.like = matrix.shape, matrix[0]

    def times(self, seeds):
        self.passes += len(seeds)
        product = seeds @ self.matrix.T
        if self.cancelling is None:
            return product
        return product + (seeds * 0.1 @ self.cancelling.T - seeds @ self.cancelling.T * 0.1)

    def rows(self, index):
        self.passes += len(index)
        return self.matrix[index]


def scattered(size, per_row=3, dtype=torch.float64, device="cpu"):
    matrix = torch.zeros(size, size, dtype=dtype)
    values = torch.randn(size, per_row, dtype=dtype)
    return matrix.scatter_(1, torch.randint(size, (size, per_row)), values).to(device)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_few_passes_give_every_entry_beside_a_dense_row_and_column(device, dtype):
    matrix = scattered(1500, dtype=dtype, device=device)
    matrix[7], matrix[:, 11] = 1 + torch.rand(2, 1500, dtype=dtype, device=device)
    products = Counted(matrix)
    compression = compress(products, False, UNLIMITED)
    assert products.passes < 400
    assert compression.passes < 20
    torch.testing.assert_close(compression.evaluate(products, UNLIMITED)[1].dense(), matrix)


def test_a_new_entry_is_noticed(device):
    matrix = scattered(600, device=device)
    compression = compress(Counted(matrix), False, UNLIMITED)
    matrix[range(40), range(599, 559, -1)] = 1e-4
    grown, found = compression.evaluate(Counted(matrix), UNLIMITED)
    assert grown is not compression
    torch.testing.assert_close(found.dense(), matrix, rtol=1e-12, atol=0)


def test_rounding_is_not_taken_for_new_entries(device):
    matrix = scattered(1000, device=device)
    compression = compress(Counted(matrix), False, UNLIMITED)
    noisy = Counted(matrix, 1e10 * torch.randn_like(matrix))
    grown, found = compression.evaluate(noisy, Limits(100, 2**24))
    assert grown is compression and noisy.passes < 40
    torch.testing.assert_close(found.dense(), matrix, rtol=0, atol=1e-3)


def test_a_dense_matrix_is_given_up_at_once(device):
    products = Counted(torch.randn(300, 300, dtype=torch.float64, device=device))
    assert compress(products, False, Limits.of(products, forced=False)) is None
    assert products.passes <= 5
    assert column_entries(Counted(torch.eye(300, device=device))) == 1


def test_ldl_has_the_inertia_and_the_inverse_of_the_dense_matrix(device):
    lower, diagonal = scattered(200, device=device).tril(-1), torch.randn(200).double().to(device)
    matrix, places = lower + lower.T + diagonal.diag(), lower.nonzero().unbind(-1)
    factoriser = SymmetricFactoriser(*places, 200)
    positive, inverse = factoriser.factor(lower[places], diagonal)
    factoriser.factor(2 * lower[places], diagonal)  # The first inverse must outlive its factors.
    assert positive == (torch.linalg.eigvalsh(matrix) > 0).sum()
    torch.testing.assert_close(inverse(diagonal), torch.linalg.solve(matrix, diagonal))
    assert factoriser.factor(lower[places] * torch.nan, diagonal)[0] == -1


def test_small_pivots_under_a_dense_row_do_not_fill_the_factors():
    size = 2500
    factoriser = SymmetricFactoriser(torch.full((size,), size), torch.arange(size), size + 1)
    diagonal = torch.cat([torch.full((size,), 1e-10), torch.tensor([-1e-12])]).double()
    assert factoriser.factor(1 + torch.rand(size).double(), diagonal)[0] == size
    assert max(solver.factor_nnz for solver, _ in factoriser._held.values()) < 10 * size


def test_lu_has_the_inverse_of_the_dense_matrix_and_knows_a_singular_one(device):
    matrix = scattered(200, device=device)
    matrix[3] = 1
    places, diagonal = matrix.nonzero().unbind(-1), torch.rand(200).double().to(device)
    factoriser = GeneralFactoriser(*places, 200)
    regular, inverse = factoriser.factor(matrix[places], diagonal)
    assert regular
    expected = torch.linalg.solve(matrix + diagonal.diag(), diagonal)
    torch.testing.assert_close(inverse(diagonal), expected)
    assert not factoriser.factor(0 * matrix[places], 0 * diagonal)[0]
