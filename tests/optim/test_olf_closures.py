"""The closures that people write: their own backward, odd operations, dropout, autocast."""

import copy
import gc
import math
import weakref

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_olf as olf


def leaf(size, device=None, dtype=torch.float64):
    return torch.linspace(1, 2, size, dtype=dtype, device=device).requires_grad_()


def half_square(loss, parameters):
    parameters = list(parameters)
    for p in parameters:
        p.grad = None
    loss().backward()
    return sum(p.grad.to_dense().double().square().sum().item() for p in parameters) / 2


def assert_lands(parameters, loss, closure=None, steps=5, floor=None):
    """Check that V, measured here, falls by e at each step."""
    parameters = list(parameters)
    optimizer = olf.optim.OLF(parameters, olf.Exponential(1.0), floor=floor)

    def measure():
        return half_square(loss, parameters) if floor is None else loss().item() - floor

    V0 = measure()
    for step in range(1, steps + 1):
        optimizer.step(loss if closure is None else lambda: closure(optimizer))
        assert measure() / V0 == pytest.approx(math.exp(-step), rel=1e-3)


def like_lbfgs(optimizer, loss):
    optimizer.zero_grad()
    value = loss()
    value.backward()
    return value


def like_lightning(optimizer, loss):
    value = loss()
    optimizer.zero_grad()
    value.backward()
    return value.detach()


def backward_on_observe(optimizer, loss):
    optimizer.observe(loss()).backward()


def backward_beside_observe(optimizer, loss):
    value = loss()
    optimizer.observe(value)
    value.backward()


def accumulating(optimizer, loss):
    for weight in (0.5, 1.5):
        (optimizer.observe(weight * loss()) / 2).backward()
    with torch.no_grad():
        optimizer.observe(100 * loss())


STYLES = [like_lbfgs, like_lightning, backward_on_observe, backward_beside_observe, accumulating]


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("size", [3, 120], ids=["dense", "krylov"])
@pytest.mark.parametrize(("dtype", "floor"), [(torch.float32, None), (torch.float64, 0.0)])
def test_each_style_of_closure_lands(device, style, size, dtype, floor):
    x = leaf(size, device, dtype)

    def loss():
        return (x.cosh() - 1).sum() + x.diff().square().sum()

    assert_lands([x], loss, lambda optimizer: style(optimizer, loss), floor=floor)


def test_step_returns_the_loss_before_the_move_and_leaves_the_gradient_after_it():
    x = leaf(2)
    returned = olf.optim.OLF([x], olf.Exponential()).step(lambda: x.square().sum())
    assert returned.item() == 5
    torch.testing.assert_close(x.grad, 2 * x.detach())


def test_autograd_gives_the_products_where_it_can():
    x, calls = leaf(200), []
    optimizer = olf.optim.OLF([x], olf.Exponential(10.0))
    weights = torch.logspace(0, 3, 200).double()
    optimizer.step(lambda: calls.append(None) or optimizer.observe(weights @ x.square()).backward())
    assert optimizer.snapshot.on_schedule
    assert len(calls) < 6


class OnceCosh(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.cosh()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, gradient):
        return gradient * ctx.saved_tensors[0].sinh()


OPERATIONS = {
    "once_differentiable": lambda x: 10 * OnceCosh.apply(x).sum(),
    "cdist": lambda x: torch.cdist(x[:, None], x.new_tensor([[-9.0]])).square().sum(),
    "hardsigmoid": lambda x: nn.functional.hardsigmoid(x).square().sum(),
    "reentrant checkpoint": lambda x: checkpoint(torch.cosh, x, use_reentrant=True).sum(),
    "checkpoint": lambda x: checkpoint(torch.cosh, x, use_reentrant=False).sum(),
    "norm at zero": lambda x: (x - torch.linspace(1, 2, len(x), dtype=x.dtype)).norm() ** 2,
}


@pytest.mark.parametrize("operation", OPERATIONS.values(), ids=OPERATIONS)
@pytest.mark.parametrize("size", [3, 120], ids=["dense", "krylov"])
def test_operations_without_a_second_derivative_land(operation, size):
    x = leaf(size)
    assert_lands([x], lambda: operation(x) + 0.1 * x.square().sum())


@pytest.mark.parametrize("size", [2, 60], ids=["dense", "krylov"])
def test_differences_solve_a_constrained_game(size):
    x, y = leaf(size), leaf(size)
    groups = [{"params": [x], "player": "x"}, {"params": [y], "player": "y"}]
    optimizer = olf.optim.OLF(groups, olf.PrescribedTime(6))

    def closure():
        costs = {"x": OnceCosh.apply(x).sum() + 3 * x @ y, "y": y @ y / 2 - 2 * x @ y}
        return optimizer.observe(costs, ineq=1 - x)

    for _ in range(6):
        optimizer.step(closure)
        assert optimizer.snapshot.on_schedule
    assert y.tolist() == pytest.approx([2] * size)
    assert optimizer.multipliers.ineq.tolist() == pytest.approx([math.sinh(1) + 6] * size)


def test_a_maximiser_whose_closure_calls_backward():
    x, y = leaf(60), leaf(60)
    optimizer = olf.optim.OLF([{"params": x}, {"params": y, "maximize": True}], olf.Exponential())
    V0 = half_square(lambda: x @ y.roll(1), [x, y])
    for _ in range(3):
        optimizer.step(lambda: like_lbfgs(optimizer, lambda: x @ y.roll(1)))
    assert half_square(lambda: x @ y.roll(1), [x, y]) == pytest.approx(V0 / math.e**3, rel=1e-3)


def test_attention_lands_with_products_from_autograd(device):
    layer = nn.TransformerEncoderLayer(8, 2, 16, 0.0, "gelu", batch_first=True, norm_first=True)
    layer, (X, Y), calls = layer.to(device), torch.randn(2, 2, 4, 8, device=device), []

    def loss():
        return (layer(X) - Y).square().mean()

    assert_lands(layer.parameters(), loss, lambda _: calls.append(None) or loss(), 3, floor=0)
    assert len(calls) < 30


@pytest.mark.parametrize("layer", [nn.Embedding, nn.EmbeddingBag])
def test_sparse_gradients_land(layer):
    table, index = layer(6, 2, sparse=True).double(), torch.tensor([[0, 1], [1, 4]])
    assert_lands(table.parameters(), lambda: table(index).cosh().sum())


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_model_lands():
    model = torch.compile(nn.Linear(3, 2).double(), backend="aot_eager", fullgraph=True)
    X = torch.randn(9, 3).double()
    assert_lands(model.parameters(), lambda: model(X).cosh().sum())


@pytest.mark.parametrize("backward", [False, True])
def test_dropout_and_batch_norm_see_one_call_per_step(device, backward):
    model = nn.Sequential(
        nn.Linear(3, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Dropout(0.3), nn.Linear(8, 1)
    ).to(device, torch.float64)
    twin, X = copy.deepcopy(model), torch.randn(16, 3, dtype=torch.float64, device=device)

    def loss(model=model):
        return (model(X) - X[:, :1]).square().mean()

    torch.manual_seed(1)
    first, drawn = loss(twin).item(), torch.rand(1, device=device)
    torch.manual_seed(1)
    optimizer = olf.optim.OLF(model.parameters(), olf.Exponential(1.0), floor=0)
    optimizer.step((lambda: like_lbfgs(optimizer, loss)) if backward else loss)
    assert torch.rand(1, device=device) == drawn
    assert all(a.equal(b) for a, b in zip(model.buffers(), twin.buffers(), strict=True))
    torch.manual_seed(1)
    assert loss().item() == pytest.approx(first / math.e, rel=1e-3)


@pytest.mark.parametrize("backward", [False, True])
def test_autocast_around_the_step_sees_the_new_weights(device, backward):
    model, X = nn.Linear(4, 1).to(device), torch.randn(64, 4, device=device)

    def loss():
        return (model(X).float() - X.sum(1, keepdim=True)).square().mean()

    first, optimizer = loss().item(), olf.optim.OLF(model.parameters(), olf.Exponential(), floor=0)
    with torch.autocast(device.type, torch.bfloat16):
        for _ in range(4):
            optimizer.step((lambda: like_lbfgs(optimizer, loss)) if backward else loss)
    assert loss().item() / first == pytest.approx(math.exp(-4), rel=0.1)


def test_a_grad_scaler_is_refused():
    x, scaler = leaf(2, dtype=torch.float32), torch.amp.GradScaler("cpu")
    optimizer = olf.optim.OLF([x], olf.Exponential())
    scaler.scale(x.square().sum()).backward()
    with pytest.raises(RuntimeError, match="GradScaler"):
        scaler.step(optimizer, lambda: scaler.scale(x.square().sum()))
    optimizer.step(lambda: x.square().sum())
    assert optimizer.snapshot.step == 1


@pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning:lightning")
@pytest.mark.parametrize("observed", [False, True])
def test_lightning_fits_a_regression(observed):
    lightning = pytest.importorskip("lightning")
    X, Y = torch.randn(30, 3).double(), torch.randn(30, 1).double()

    class Regression(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.linear = nn.Linear(3, 1, bias=False).double()

        def training_step(self, batch):
            loss = (self.linear(batch[0]) - batch[1]).square().mean()
            return self.optimizers().optimizer.observe(loss) if observed else loss

        def configure_optimizers(self):
            return olf.optim.OLF(self.parameters(), olf.PrescribedTime(5))

    module = Regression()
    trainer = lightning.Trainer(max_steps=5, accelerator="cpu", barebones=True)
    trainer.fit(module, torch.utils.data.DataLoader([(X, Y)], batch_size=None))
    torch.testing.assert_close(module.linear.weight.T, torch.linalg.lstsq(X, Y).solution)


def test_a_step_lets_go_of_its_closure_without_the_garbage_collector(device):
    x = torch.ones(3, device=device, requires_grad=True)
    optimizer = olf.optim.OLF([x], olf.PrescribedTime(3))
    optimizer.step(lambda: (x - 0.3).cosh().sum())  # torch's lazy imports keep the first frames.
    gc.disable()
    try:
        for _ in range(2):
            data = torch.full_like(x, 0.3)
            optimizer.step(lambda data=data: (x - data).cosh().sum())
            held = weakref.ref(data)
            del data
            assert held() is None
    finally:
        gc.enable()
