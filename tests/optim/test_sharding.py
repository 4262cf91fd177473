"""OLFAdam and OLFMuon under FSDP2 and ZeRO match one process, and resume on any number of ranks."""

import functools
import io
import math
import warnings
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_state_dict,
    set_model_state_dict,
    set_optimizer_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard
from torch.distributed.tensor import parallel
from torch.nn.parallel import DistributedDataParallel as DDP
from torch.utils.checkpoint import checkpoint

import torch_olf as olf
from tests.optim.rank_runs import (
    STEPS,
    all_reduces,
    assert_match,
    batch,
    network,
    observed,
    outcome,
    train,
)
from tests.ranks import on_ranks, refusal
from torch_olf.optim.minibatch import orthogonal

pytestmark = pytest.mark.filterwarnings(
    "ignore:torch.distributed is (disabled|unavailable)", "ignore:TypedStorage"
)

OLF, OLFAdam, OLFMuon = olf.optim.OLF, olf.optim.OLFAdam, olf.optim.OLFMuon
LAW, PAUSE = olf.PrescribedTime(40), 5


def groups(model, name):
    first, bias, second, *rest = model.parameters()
    if name == "regions":
        lower = -torch.linspace(0.1, 0.4, 7, dtype=torch.float64)[:, None]
        return [
            {"params": [first], "bounds": (lower, 0.3)},
            {"params": [second], "set": olf.Ball(0.3, dim=0)},
            {"params": [bias, *rest], "weight_decay": 0.1},
        ]
    if name == "frozen":
        second.requires_grad_(False)
    return list(model.parameters())


#: The optimizer, its groups, the constraints and further options.
RUNS = {
    "adam": (OLFAdam, None, None, {}),
    "muon": (OLFMuon, None, None, {"weight_decay": 0.1}),
    "given limit": (OLFAdam, None, "scalar", {"lr": 0.01}),
    "scalar": (OLFMuon, None, "scalar", {}),
    "vector": (OLFMuon, None, "vector", {}),
    "indexed": (OLFAdam, "frozen", "indexed", {}),
    "regions": (OLFAdam, "regions", None, {}),
    "constrained regions": (OLFMuon, "regions", "scalar", {}),
}


def sharded(model, mesh=None, **options):
    mesh = mesh or init_device_mesh("cpu", (dist.get_world_size(),))
    for part in model[0], model[2], model:
        fully_shard(part, mesh=mesh, **options)
    return model


def zero(*arguments, **options):
    from torch.distributed.optim import ZeroRedundancyOptimizer  # Importing it warns.

    return ZeroRedundancyOptimizer(*arguments, law=LAW, **options)


class Run:
    """One of the ``RUNS``, under "fsdp", under "zero", or on one process."""

    def __init__(self, name, wrapper=None):
        kind, grouping, self.constraint, options = RUNS[name]
        self.place = (dist.get_rank(), dist.get_world_size()) if wrapper else (0, 1)
        self.model = network()
        groups(self.model, grouping)
        self.model = {"fsdp": sharded, "zero": DDP}.get(wrapper, lambda model: model)(self.model)
        if wrapper == "zero":
            self.stepped = zero(groups(self.model, grouping), kind, **options)
            self.opt = self.stepped.optim
        else:
            self.stepped = self.opt = kind(groups(self.model, grouping), LAW, **options)

    def train(self, start=0, stop=STEPS):
        train(self.opt, self.model, range(start, stop), *self.place, self.constraint, self.stepped)
        return outcome(self.opt, self.model)

    def state(self, **options):
        found = get_state_dict(self.model, self.stepped, options=StateDictOptions(**options))
        return dict(zip(("model", "opt"), found, strict=True))

    def install(self, state, **options):
        set_model_state_dict(self.model, state["model"], options=StateDictOptions(**options))
        set_optimizer_state_dict(
            self.model, self.stepped, state["opt"], options=StateDictOptions(**options)
        )
        return self

    def load(self, folder):
        dcp.load(state := self.state(), checkpoint_id=folder)
        return self.install(state)


@functools.cache
def expected(name):
    return Run(name).train()


def saving(rank, name, wrapper):
    """Return the outcome of a run that is saved on its way."""
    run = Run(name, wrapper)
    run.train(0, PAUSE)
    if name in RESUMED:
        dcp.save(run.state(), checkpoint_id=f"{wrapper} {name}")
    return run.train(PAUSE)


def resuming(rank, name, source, wrapper):
    return Run(name, wrapper).load(f"{source} {name}").train(PAUSE)


def from_first_rank(rank):
    """Go through one whole state on rank 0, as Accelerate and Lightning do."""
    run = Run("constrained regions", "fsdp")
    run.train(0, PAUSE)
    state = run.state(full_state_dict=True, cpu_offload=True)
    resumed = Run("constrained regions", "fsdp")
    return resumed.install(state, full_state_dict=True, broadcast_from_rank0=True).train(PAUSE)


def from_one_process(rank, wrapper):
    single, run = Run("vector"), Run("vector", wrapper)
    single.opt = single.stepped = OLFMuon(single.model.parameters(), LAW, process_group=False)
    single.train(0, PAUSE)
    run.train(0, PAUSE)  # For the weights.
    run.stepped.load_state_dict(single.opt.state_dict())
    return run.train(PAUSE)


def consolidated(rank):
    """Return ZeRO's own checkpoint, and the end of the run after it has been loaded."""
    run, resumed = Run("constrained regions", "zero"), Run("constrained regions", "zero")
    run.train(0, PAUSE)
    for to in range(2):
        run.stepped.consolidate_state_dict(to)
        if rank == to:
            torch.save(
                [run.model.module.state_dict(), run.stepped.state_dict()], file := io.BytesIO()
            )
    weights, state = torch.load(io.BytesIO(file.getvalue()))
    resumed.model.module.load_state_dict(weights)
    resumed.stepped.load_state_dict(state)
    return weights, state, resumed.train(PAUSE)


def held(rank, wrapper):
    """Return this rank's entries of state, if they lie as the parameters do, and the traffic."""
    run = Run("adam", wrapper)
    run.train(0, 2)
    with all_reduces() as sizes:
        train(run.opt, run.model, [2], *run.place, stepped=run.stepped)
    pairs = [(p, t) for p, own in run.opt.state.items() for t in own.values() if torch.is_tensor(t)]
    alike = all(getattr(p, "placements", 0) == getattr(t, "placements", 0) for p, t in pairs)
    return sum(getattr(t, "_local_tensor", t).numel() for _, t in pairs), alike, sizes


def accumulating(rank, size=2):
    """Reduce only each step's last pass, and clip with torch's function."""
    model = sharded(network()) if size > 1 else network()
    opt = OLFMuon(model.parameters(), LAW)
    for step in range(STEPS):
        opt.zero_grad()
        for part in range(2):
            if size > 1:
                model.set_requires_gradient_sync(part == 1)
            rows = batch(step, size * part + rank, 2 * size)
            (observed(opt, model, *rows, "vector") * 500).backward()
        # The gradient is large, since older torch adds clipping's epsilon once on each rank.
        nn.utils.clip_grad_norm_(model.parameters(), 500.0)
        opt.step()
    return outcome(opt, model)


def full_batch(rank, size=2):
    """With no noise, a constraint's weight comes to depend on its present value."""
    model = sharded(network()) if size > 1 else network()
    opt = OLFAdam(model.parameters(), olf.PrescribedTime(100))
    train(opt, model, [0] * 40, rank, size, "scalar")
    assert all(own.gain.current for own in opt._memory.constraints.each.values())
    return outcome(opt, model)


class Recomputed(nn.Sequential):
    def forward(self, X):
        return self[4](self[3](checkpoint(self[2], self[1](self[0](X)), use_reentrant=False)))


def other_layout(rank, layout):
    size, model = 2, network()
    if layout == "recomputed":
        model = sharded(Recomputed(*model))
    elif layout == "hybrid":
        mesh = init_device_mesh("cpu", (2, dist.get_world_size() // 2), mesh_dim_names=("r", "s"))
        model, size = sharded(model, mesh), dist.get_world_size()
    else:
        plan = {"2": parallel.ColwiseParallel(), "4": parallel.RowwiseParallel()}
        model, rank, size = (
            parallel.parallelize_module(model, init_device_mesh("cpu", (2,)), plan),
            0,
            1,
        )
    opt = OLFMuon(model.parameters(), LAW)
    train(opt, model, range(STEPS), rank, size, LAYOUTS[layout])
    return outcome(opt, model)


def equal_matrices(rank, layout=None):
    """Return the outcome with five matrices of one shape, and how many this rank orthogonalised."""
    torch.manual_seed(0)
    layers = [part for _ in range(5) for part in (nn.Linear(4, 4), nn.Tanh())]
    model, size = nn.Sequential(nn.Linear(5, 4), *layers, nn.Linear(4, 1)).double(), 1
    if layout == "fsdp":
        model, size = fully_shard(model, mesh=init_device_mesh("cpu", (2,))), 2
    elif layout == "fsdp and tensor parallel":
        mesh = init_device_mesh("cpu", (2, 2), mesh_dim_names=("data", "tensor"))
        plan = {"1": parallel.ColwiseParallel(), "3": parallel.RowwiseParallel()}
        parallel.parallelize_module(model, mesh["tensor"], plan)
        rank, size = mesh["data"].get_local_rank(), 2
        fully_shard(model, mesh=mesh["data"])
    opt = OLFMuon(model.parameters(), LAW)
    with mock.patch.object(orthogonal, "orthogonalise", wraps=orthogonal.orthogonalise) as spy:
        train(opt, model, range(4), rank, size, "scalar")
    return outcome(opt, model), sum(len(call.args[0]) for call in spy.call_args_list) / 4


def in_low_precision(rank, stored):
    """Return the first and the last loss of a run in bfloat16, with one NaN on one rank."""
    policy = MixedPrecisionPolicy(torch.bfloat16, torch.float32)
    model = sharded(network().to(stored), mp_policy=policy)
    opt, seen = OLFAdam(model.parameters(), olf.PrescribedTime(60)), []
    warnings.filterwarnings("ignore", "The loss or a gradient is not finite")
    for step in range(60):
        X, y, _ = batch(step, rank, 2)
        y = y.float() * (math.nan if (step, rank) == (7, 1) else 1)
        opt.step(
            lambda X=X, y=y: opt.observe((model(X) - y).square().mean(), ineq=model(X).mean() - 1)
        )
        seen.append(opt.snapshot.objective)
    return seen[0], seen[-1], opt.snapshot.step


def at_scale(rank, scale, wrapper="fsdp"):
    model = sharded(network().float()) if wrapper else network().float()
    opt = OLFAdam(model.parameters(), LAW)
    for step in range(4):
        X, y, _ = batch(step, rank, 2 if wrapper else 1)
        opt.step(lambda X=X, y=y: scale * (model(X.float()) - y.float()).square().mean())
    return outcome(opt, model)["weights"], opt.snapshot.residuals["stationarity"] / scale


def refusals(rank):
    split, model = list(sharded(network()).parameters()), DDP(network())
    wrapper = zero(list(model.parameters()), OLFAdam)
    adversary = {"params": [nn.Parameter(torch.ones(1).double())], "maximize": True}
    actions = [
        ("one vector", lambda: OLF(split, LAW)),
        ("one vector", lambda: zero(list(model.parameters()), OLF)),
        ("a game needs", lambda: OLFAdam([{"params": split, "maximize": True}], LAW)),
        ("a game needs", lambda: zero([{"params": model.parameters()}, adversary], OLFAdam)),
        ("a group that has them all", lambda: OLFAdam(split, LAW, process_group=False)),
        ("a part of the optimizer's state", model.join().__enter__),
        ("consolidated", lambda: wrapper.state_dict()),
    ]
    return [(text, refusal(action)) for text, action in actions]


WRAPPERS, RESUMED = ("fsdp", "zero"), ("adam", "indexed", "constrained regions")
SCALES = 1e-25, 1e25
#: Each with its constraints.
LAYOUTS = {"recomputed": "vector", "hybrid": "vector", "tensor parallel": "scalar"}
CASES = {
    **{(w, n): functools.partial(saving, name=n, wrapper=w) for w in WRAPPERS for n in RUNS},
    **{("held", w): functools.partial(held, wrapper=w) for w in WRAPPERS},
    **{("single", w): functools.partial(from_one_process, wrapper=w) for w in WRAPPERS},
    **{own: functools.partial(other_layout, layout=own) for own in LAYOUTS},
    **{
        own: functools.partial(in_low_precision, stored=own)
        for own in (torch.float32, torch.bfloat16)
    },
    "equal matrices": functools.partial(equal_matrices, layout="fsdp"),
    **{own: functools.partial(at_scale, scale=own) for own in SCALES},
    **{
        case.__name__: case
        for case in (from_first_rank, consolidated, accumulating, full_batch, refusals)
    },
}
#: On four ranks, some of which have no row of a parameter.
LATER = {
    "hybrid": CASES["hybrid"],
    "two dimensions": functools.partial(equal_matrices, layout="fsdp and tensor parallel"),
    **{
        (source, w, n): functools.partial(resuming, name=n, source=source, wrapper=w)
        for source, w, n in (
            ("fsdp", "fsdp", "adam"),
            ("fsdp", "zero", "indexed"),
            ("zero", "fsdp", "constrained regions"),
        )
    },
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("sharding")


@pytest.fixture(scope="module")
def ranks(folder):
    return on_ranks("tests.optim.test_sharding", folder)


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_two_ranks_match_one_process(ranks, wrapper, name):
    assert_match(ranks[wrapper, name], expected(name))


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_the_state_is_split_and_a_step_takes_one_small_all_reduce(ranks, wrapper):
    entries, alike, traffic = zip(*ranks["held", wrapper], strict=True)
    model = list(network().parameters())
    assert sum(entries) == 4 * sum(p.numel() for p in model) and min(entries) > 0.4 * sum(entries)
    assert all(alike) and traffic == ([11 + 2 * len(model)],) * 2


@pytest.mark.parametrize("name", RESUMED)
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_checkpoint_of_two_ranks_resumes_on_one(ranks, folder, wrapper, name):
    assert_match([Run(name).load(folder / f"{wrapper} {name}").train(PAUSE)], expected(name))


@pytest.fixture(scope="module")
def later(ranks, folder):
    return on_ranks("tests.optim.test_sharding", folder, 4, "LATER")


@pytest.mark.parametrize("case", [case for case in LATER if isinstance(case, tuple)], ids=str)
def test_a_checkpoint_of_two_ranks_resumes_on_four(later, case):
    assert_match(later[case], expected(case[-1]))


def test_meshes_of_two_dimensions_match_one_process(later):
    assert_match(later["hybrid"], expected("vector"))
    assert_match([found for found, _ in later["two dimensions"]], equal_matrices(0)[0])


def test_each_matrix_is_orthogonalised_on_one_rank(ranks):
    found, counts = zip(*ranks["equal matrices"], strict=True)
    assert_match(found, equal_matrices(0)[0])
    assert counts == (4, 2)


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_the_state_dict_of_one_process_can_be_split(ranks, wrapper):
    assert_match(ranks["single", wrapper], expected("vector"))


def test_a_whole_state_on_the_first_rank_resumes(ranks):
    assert_match(ranks["from_first_rank"], expected("constrained regions"))


def test_zeros_own_checkpoint_holds_the_run_and_opens_without_it(ranks):
    assert_match([own[2] for own in ranks["consolidated"]], expected("constrained regions"))
    (weights, state, _), run = ranks["consolidated"][0], Run("constrained regions")
    run.model.load_state_dict(weights)
    run.opt.load_state_dict(state)
    assert_match([run.train(PAUSE)], expected("constrained regions"))


def test_accumulation_without_reduction_matches_one_process(ranks):
    assert_match(ranks["accumulating"], accumulating(0, 1))


def test_constraints_with_no_noise_match_one_process(ranks):
    assert_match(ranks["full_batch"], full_batch(0, 1))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_other_layouts_match_one_process(ranks, layout):
    assert_match(ranks[layout], expected(LAYOUTS[layout]))


@pytest.mark.parametrize("stored", [torch.float32, torch.bfloat16])
def test_mixed_precision_trains_and_all_ranks_skip_a_step_together(ranks, stored):
    first, last, steps = ranks[stored][0]
    assert ranks[stored][1] == ranks[stored][0]
    assert last < 0.2 * first and steps == 59


@pytest.mark.parametrize("scale", SCALES)
def test_a_norm_whose_square_does_not_fit_is_still_right(ranks, scale):
    assert_match(ranks[scale], at_scale(0, scale, None), 1e-4)


def test_what_cannot_be_split_is_refused(ranks):
    for text, message in ranks["refusals"][0]:
        assert text in message
