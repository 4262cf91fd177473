"""Short runs in every mode of both optimizers, written against the public API alone.

The files in data/ were recorded from these definitions, and pickles name `bowl` and `Cubic` by
this module's path. So add modes, but leave the existing ones as they are.
"""

import dataclasses
import warnings
from collections.abc import Callable

import torch

import torch_olf as olf

F64 = torch.float64


def wave(size, phase, like):
    """Return entries that look random, and need no generator."""
    return (torch.arange(1, size + 1, dtype=F64) * (1.7 + phase) + phase).sin().to(like)


def fit(x, y, step):
    """Return a smooth loss of two tensors, on a batch that depends on the step."""
    x, y = (t.float() if t.itemsize < 4 else t for t in (x, y))
    target = 1 + 0.1 * wave(len(x), step, x)
    return (x - target).square().mean() + (y.tanh().sum() - x[0] / 2).square()


def valley(x, y, _):
    weights = torch.linspace(1, 8, len(x)).to(x)
    return weights @ (x.cosh() - 1) + (y - x[0] / 2).square().sum()


def flat_fit(x, y, step):
    return fit(x.flatten(), y, step)


def misses(x, y, _):
    return {"curve": x.sinh() - y[0] - 1, "tie": y - x[:2] / 2}


def differentiated(x, y, step):
    loss = valley(x, y, step)
    loss.backward()
    return loss.detach()


def saddle(x, y, _):
    return (x - 1).square().sum() / 2 + x[: len(y)] @ y - y.square().sum() / 2


def rivals(x, y, step):
    return {"first": saddle(x, y, step), "second": (y - x[-1]).square().sum()}


def bowl(z):
    return (z - 0.5).square().sum() + (z - 0.5).pow(4).sum()


class Cubic(olf.Law):
    """A user's own law."""

    def __call__(self, V, t):
        return V + V**3


def free(x, y, step):
    return {}


def plain(x, y, step):
    return {"ineq": x[:2] - 0.25, "eq": y.sum() - 1}


def named(x, y, step):
    ineq = {"a/b (1)": x.sum() - 1, "slack": y - 5, "eq": x[:0]}
    return {"ineq": ineq, "eq": {"tie": x[0] - y[0]}}


def indexed(x, y, step):
    index = torch.tensor([step % 4, (step + 1) % 4, step % 4], device=x.device)
    return {"ineq": {"each": olf.Indexed(x[index] - 0.25, index, 4)}}


def long(x, y, step):
    return {"ineq": wave(80, 0.3, x).view(20, 4) @ x - 0.5}


def late(x, y, step):
    return {"ineq": {"odd": x[0] - 0.25} if step % 2 else {}, "eq": y[0] if step > 5 else None}


@dataclasses.dataclass(frozen=True)
class Mode:
    """An optimizer of two tensors, with its closure. The checkpoint is taken after `pause`."""

    kind: str
    loss: Callable
    limits: Callable = free
    law: Callable = lambda: olf.PrescribedTime(16, mu=3)
    options: dict = dataclasses.field(default_factory=dict)
    groups: tuple = ({}, {})
    dtype: torch.dtype = F64
    size: int = 4
    pause: int = 4
    steps: int = 8
    observed: bool = True
    thaw: int = 0
    scheduled: bool = False
    replanned: bool = False
    residual: bool = False

    def start(self, device=None, dtype=None):
        like = torch.zeros(0, dtype=dtype or self.dtype, device=device)
        tensors = wave(self.size, 0.1, like), wave(2, 0.7, like) / 2
        if self.kind == "OLFMuon":
            tensors = tensors[0].view(2, -1).clone(), tensors[1]
        groups = [
            {"params": [tensor.requires_grad_()], **options}
            for tensor, options in zip(tensors, self.groups, strict=True)
        ]
        opt = getattr(olf.optim, self.kind)(groups, self.law(), **self.options)
        if self.scheduled:
            torch.optim.lr_scheduler.ExponentialLR(opt, 0.9)
        return opt

    def step(self, opt, step):
        x, y = parameters(opt)
        y.requires_grad_(step >= self.thaw)
        if self.replanned and step == 1:
            opt.replan(olf.PrescribedTime(24, mu=2))
        if self.residual:
            opt.step(lambda: opt.observe(residual=self.loss(x, y, step)))
        elif self.observed:
            opt.step(lambda: opt.observe(self.loss(x, y, step), **self.limits(x, y, step)))
        else:
            opt.zero_grad()
            self.loss(x, y, step).backward()
            opt.step()
        if self.scheduled:
            for group in opt.param_groups:
                group["lr"] *= 0.9

    def advance(self, opt, steps):
        """Take the steps, and return what a user sees after each."""
        seen = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", olf.ConvergenceWarning)
            for step in steps:
                self.step(opt, step)
                seen.append(view(opt))
        return seen


def parameters(opt):
    return [p for group in opt.param_groups for p in group["params"]]


def view(opt):
    return {
        "parameters": [p.detach().cpu().clone() for p in parameters(opt)],
        "multipliers": {"ineq": opt.multipliers.ineq, "eq": opt.multipliers.eq},
        "snapshot": dataclasses.asdict(opt.snapshot),
    }


def adam(loss=fit, limits=free, **rest):
    return Mode("OLFAdam", loss, limits, **rest)


def stepper(loss=valley, limits=free, **rest):
    return Mode("OLF", loss, limits, **{"pause": 2, "steps": 4, **rest})


MINIMAX = ({}, {"maximize": True})
PLAYERS = ({"player": "first"}, {"player": "second"})
BOUNDED = ({"bounds": (-0.5, 0.9)}, {"bounds": (None, torch.tensor([0.3, 0.4]))})
FLOOR = {"floor": 0.0}

MODES = {
    "adam": adam(),
    "adam-float32": adam(dtype=torch.float32, options={"weight_decay": 0.1, "floor": 0.01}),
    "adam-fixed-lr": adam(options={"lr": 0.05}, groups=({}, {"betas": (0.5, 0.9), "lr": 0.01})),
    "adam-no-loss": adam(observed=False),
    "adam-no-deadline": adam(law=lambda: olf.Exponential(0.3), options={"dt": 0.5}),
    "adam-fixed-time": adam(law=lambda: olf.FixedTime.within(16)),
    "adam-own-law": adam(law=Cubic, options={"dt": 0.1}),
    "adam-below-floor": adam(options={"floor": 100.0}),
    "adam-bounds": adam(groups=BOUNDED),
    "adam-bfloat16": adam(dtype=torch.bfloat16),
    "adam-float16": adam(dtype=torch.float16, options={"lr": 0.05}),
    "adam-constraints": adam(limits=plain),
    "adam-named": adam(limits=named, dtype=torch.float32),
    "adam-indexed": adam(limits=indexed),
    "adam-long": adam(limits=long),
    "adam-late-constraints": adam(limits=late),
    "adam-minimax": adam(saddle, groups=MINIMAX),
    "adam-minimax-fixed-lr": adam(saddle, groups=MINIMAX, options={"lr": 0.05}),
    "adam-minimax-bfloat16": adam(saddle, groups=MINIMAX, dtype=torch.bfloat16),
    "adam-minimax-no-loss": adam(saddle, groups=MINIMAX, observed=False),
    "adam-players": adam(rivals, groups=PLAYERS, law=lambda: olf.Exponential(0.3)),
    "adam-constrained-game": adam(saddle, named, groups=({}, {"maximize": True, "bounds": (0, 1)})),
    "adam-unfreezing": adam(thaw=6),
    "adam-past-deadline": adam(law=lambda: olf.PrescribedTime(3)),
    "adam-game-past-deadline": adam(saddle, groups=MINIMAX, law=lambda: olf.PrescribedTime(3)),
    "adam-zero-steps": adam(limits=plain, pause=0),
    "adam-scheduler": adam(scheduled=True),
    "olf-dense": stepper(),
    "olf-float32": stepper(dtype=torch.float32),
    "olf-krylov": stepper(size=104),
    "olf-krylov-bounds": stepper(size=104, groups=({"bounds": (-2, 2)}, {})),
    "olf-floor": stepper(options=FLOOR),
    "olf-krylov-floor": stepper(size=104, options=FLOOR),
    "olf-floor-constraints": stepper(limits=plain, options=FLOOR),
    "olf-below-floor": stepper(options={"floor": 100.0}),
    "olf-lyapunov": stepper(options={"feedback": olf.HGD(lyapunov=bowl)}),
    "olf-regularised": stepper(options={"feedback": olf.HGD(eta=10.0)}),
    "olf-newton": stepper(options={"feedback": olf.Newton()}),
    "olf-gradient": stepper(options={"feedback": olf.Gradient(0.5)}),
    "olf-constraints": stepper(limits=plain, law=lambda: olf.FixedTime.within(16)),
    "olf-named": stepper(limits=named),
    "olf-indexed": stepper(limits=indexed),
    "olf-bounds": stepper(groups=BOUNDED),
    "olf-minimax": stepper(saddle, groups=MINIMAX),
    "olf-players": stepper(rivals, groups=PLAYERS),
    "olf-constrained-game": stepper(saddle, named, groups=MINIMAX),
    "olf-own-backward": stepper(differentiated),
    "olf-past-deadline": stepper(law=lambda: olf.PrescribedTime(1)),
    "olf-zero-steps": stepper(limits=plain, pause=0),
}

SETS = ({"set": olf.Ball(1.0)}, {"set": olf.Simplex()})
LEADER = ({}, {"maximize": True, "follows": True})
OWN_LAW = {"constraint_laws": {"tie": olf.PrescribedTime(10, mu=2)}}

#: What release 0.2.0 added.
LATER_MODES = {
    "muon": Mode("OLFMuon", flat_fit),
    "muon-fixed-lr": Mode("OLFMuon", flat_fit, options={"lr": 0.05}, dtype=torch.float32),
    "adam-sets": adam(groups=SETS),
    "adam-sets-constraints": adam(limits=plain, groups=SETS),
    "adam-game-on-a-set": adam(saddle, groups=({}, {"maximize": True, "set": olf.Simplex()})),
    "adam-leader": adam(saddle, named, groups=LEADER),
    "adam-constraint-law": adam(limits=named, options=OWN_LAW),
    "adam-replanned": adam(limits=plain, replanned=True),
    "olf-residual": stepper(misses, residual=True),
    "olf-sets": stepper(groups=SETS),
    "olf-replanned": stepper(replanned=True),
}


LAWS = {
    "exponential": lambda: olf.Exponential(0.5),
    "finite-time": lambda: olf.FiniteTime(2.0, 0.5),
    "finite-time-within": lambda: olf.FiniteTime.within(5),
    "fixed-time": lambda: olf.FixedTime(1.0, 2.0, 0.5, 1.5),
    "fixed-time-within": lambda: olf.FixedTime.within(5),
    "prescribed-time": lambda: olf.PrescribedTime(5, mu=3),
    "prescribed-time-eps": lambda: olf.PrescribedTime(5, mu=3, eps=0.1),
    "own": Cubic,
}


def readings(law):
    """Use a law in every way, and return the numbers."""
    bound = law.bind(3.0)
    rest = law.value(3.0, 0.4), law.time_to(3.0, 0.5), law.settling_time(3.0), law.deadline(3.0)
    return [float(value) for value in (bound(2.0, 0.1), *rest)]
