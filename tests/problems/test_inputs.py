"""NumPy and pandas objects stand for tensors, unless a callable was written for them."""

import numpy as np
import pandas as pd
import pytest
import torch

import torch_olf as olf

A, B = np.array([[2.0, 1.0], [0.0, 1.0], [1.0, 3.0]]), np.array([1.0, -2.0, 0.5])
FIT = np.linalg.lstsq(A, B)[0]
TARGETS = np.array([[1.0, 2.0], [3.0, 4.0]])


@pytest.fixture(params=["solve", "integrate"])
def answer(request):
    def run(problem):
        if request.param == "solve":
            result = olf.solve(problem)
        else:
            result = olf.integrate(problem, olf.PrescribedTime(1.0)).result
        assert torch.as_tensor(result.success).all()
        return result.x.cpu().numpy()

    return run


def squares(x, A, b):
    return (A @ x - b).square().sum()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "args",
    [
        (A, B),
        (A[::-1], B[::-1].astype(">f4")),
        (pd.DataFrame(A, columns=["u", "v"]).astype({"u": "Int64"}), pd.Series(B, index=[2, 1, 0])),
    ],
)
def test_args_become_tensors_that_fit_the_start(answer, device, dtype, args):
    start = torch.zeros(2, dtype=dtype, device=device)
    assert answer(olf.Minimize(squares, start, args=args)) == pytest.approx(FIT, abs=1e-4)


@pytest.mark.parametrize(
    "start", [pd.Series([0, 1], index=["a", "b"]), pd.DataFrame({"a": [0], "b": [1.0]})]
)
def test_a_labelled_start(answer, start):
    x = answer(
        olf.Minimize(lambda x: squares(x.flatten(), torch.tensor(A), torch.tensor(B)), start)
    )
    assert x.shape == start.shape and x.flatten() == pytest.approx(FIT)


def test_arrays_in_a_dict_beside_indices_and_text(answer):
    def objective(x, data, rows, names):
        assert names[0] == "u"
        return squares(x, data["A"].index_select(0, rows), data["b"][rows])

    args = {"A": A, "b": B}, np.array([2, 0, 1]), np.array(["u", "v"])
    assert answer(olf.Minimize(objective, [0, 0], args=args)) == pytest.approx(FIT)


def test_an_array_is_read_at_each_call():
    b = B.copy()
    problem = olf.Minimize(squares, np.zeros(2), args=(A, b))
    b *= 2
    assert olf.solve(problem).x.numpy() == pytest.approx(2 * FIT)


@pytest.mark.parametrize("wrap", [np.array, pd.DataFrame])
@pytest.mark.parametrize("use", [lambda t: t, torch.as_tensor])
def test_a_batch_splits_arrays_into_rows(answer, wrap, use):
    problem = olf.Minimize(
        lambda x, t: (x - use(t)).square().sum(),
        wrap(0 * TARGETS),
        bounds=(None, wrap([[9, 1.5], [2.5, 9]])),
        args=(wrap(TARGETS),),
        batched=True,
    )
    assert answer(problem) == pytest.approx(np.array([[1, 1.5], [2.5, 4]]), abs=1e-5)


def test_a_callable_that_was_written_for_arrays_gets_them(answer):
    def objective(x, table, values):
        # A tensor's std would divide by n - 1, and raise no error.
        return (x - torch.tensor([table["a"].mean(), values.std()])).square().sum()

    args = pd.DataFrame({"a": B}), B
    assert answer(olf.Minimize(objective, [0, 0], args=args)) == pytest.approx([B.mean(), B.std()])
    problem = olf.Minimize(lambda x, values: (x - float(values.std())) ** 2, 0.0, args=(B,))
    assert answer(problem) == pytest.approx(B.std())


def test_a_batch_shares_an_array_of_another_length(answer):
    problem = olf.Minimize(
        lambda x, A, scale: squares(x, torch.from_numpy(A), scale * torch.from_numpy(B)),
        np.zeros((2, 2)),
        args=(A, np.array([1.0, 2.0])),
        batched=True,
    )
    assert answer(problem) == pytest.approx(np.stack([FIT, 2 * FIT]))


def test_a_batch_says_so_if_it_cannot_split_an_array(answer):
    with pytest.warns(UserWarning, match="whole arrays"):
        problem = olf.Minimize(
            lambda x, A: squares(x, torch.from_numpy(A), torch.from_numpy(B)),
            np.zeros((3, 2)),
            args=(A,),
            batched=True,
        )
    assert answer(problem) == pytest.approx(np.stack([FIT] * 3))


@pytest.mark.parametrize("batched", [False, True])
def test_a_fault_is_reported_as_it_is_with_tensors(batched):
    with pytest.raises(ValueError, match="reduce it"):
        olf.Minimize(lambda x, t: t.square() * x, TARGETS, args=(TARGETS,), batched=batched)


def test_a_generator_of_parameters_survives_a_second_try():
    model = torch.nn.Linear(2, 1, bias=False).double()
    problem = olf.Minimize(
        lambda p, *data: squares(p[0][0], *data), model.parameters(), args=(A, B)
    )
    assert olf.solve(problem).x[0][0].numpy() == pytest.approx(FIT)
