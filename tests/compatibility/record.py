"""Write a release's recording: python -m tests.compatibility.record VERSION

A recording stands for the files that users have, so it is written once, by that release's code.
"""

import functools
import io
import lzma
import pickle
import sys
from pathlib import Path

import torch

import torch_olf as olf
from tests.compatibility import modes

DATA = Path(__file__).parent / "data"


def saved(value):
    file = io.BytesIO()
    torch.save(value, file)
    return file.getvalue()


@functools.cache
def recorded(release):
    return torch.load(io.BytesIO(lzma.decompress((DATA / f"{release}.pt.xz").read_bytes())))


def run(mode):
    opt = mode.start()
    before = mode.advance(opt, range(mode.pause))
    paused = {
        "checkpoint": saved([modes.parameters(opt), opt.state_dict()]),
        "pickle": pickle.dumps(opt),
        "torch.save": saved(opt),
    }
    return {**paused, "steps": before + mode.advance(opt, range(mode.pause, mode.steps))}


def resumed(mode, checkpoint, device):
    values, state = torch.load(io.BytesIO(checkpoint))
    opt = mode.start(device)
    for p, value in zip(modes.parameters(opt), values, strict=True):
        p.detach().copy_(value.detach())
    opt.load_state_dict(state)
    return opt


def law(build):
    fresh, used = build(), build()
    numbers = modes.readings(used)
    forms = {"fresh": fresh, "used": used, "bound": used.bind(3.0)}
    return {"readings": numbers, **{name: pickle.dumps(form) for name, form in forms.items()}}


def objects():
    def problem(x0, **options):
        limits = {"ineq": lambda x: {"cap": x.sum() - 1}, "bounds": (0, None)}
        return olf.Minimize(lambda x: (x - 2).square().sum(), x0, **limits, **options)

    x0, seen = torch.zeros(2, dtype=torch.float64), []
    result = olf.solve(problem(x0), callback=seen.append)
    found = {
        "HGD": olf.HGD(0.5, modes.bowl),
        "Newton": olf.Newton(),
        "Gradient": olf.Gradient(2.0),
        "Result": result,
        "Result, batched": olf.solve(problem(x0.repeat(3, 1), batched=True)),
        "Path": olf.integrate(problem(x0), olf.PrescribedTime(1.0), t=torch.linspace(0, 1, 5)),
        "Snapshot": seen[-1],
        "Multipliers": result.multipliers,
        "Status": olf.Status.INFEASIBLE,
        "Indexed": olf.Indexed(torch.tensor([1.0, 2.0]), torch.tensor([3, 0]), 5),
        "TensorBoard": olf.TensorBoard("runs", every=2),
    }
    # The callback holds an absolute path. A relative one resolves wherever the test runs.
    found["TensorBoard"]._destination.path = "runs"
    return {name: pickle.dumps(value) for name, value in found.items()}


def main(release):
    # This fills unused storage with NaN, where a pickle would hold leftover memory.
    torch.use_deterministic_algorithms(True)
    recording = {
        "runs": {name: run(mode) for name, mode in (modes.MODES | modes.LATER_MODES).items()},
        "laws": {name: law(build) for name, build in modes.LAWS.items()},
        "objects": objects(),
    }
    with lzma.open(DATA / f"{release}.pt.xz", "xb") as file:
        file.write(saved(recording))


if __name__ == "__main__":
    main(sys.argv[1])
