"""Which ranks an optimizer couples, what it sends them, and DDP's static graphs and join()."""

import copy
import functools
import pickle
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch.distributed.algorithms.join import Join
from torch.nn.parallel import DistributedDataParallel as DDP

import torch_olf as olf
from tests.optim.rank_runs import (
    all_reduces,
    assert_match,
    batch,
    network,
    observed,
    outcome,
    train,
)
from tests.ranks import on_ranks, refusal

OLF, OLFAdam, OLFMuon = KINDS = olf.optim.OLF, olf.optim.OLFAdam, olf.optim.OLFMuon
LAW = olf.PrescribedTime(40)


def pulled(kind, targets, **options):
    """Return where a point is after five steps towards the mean of some targets."""
    x = torch.ones(2, 2, dtype=torch.float64, requires_grad=True)
    opt = kind([x], LAW, **options)
    for _ in range(5):
        opt.step(lambda: sum((x - target).square().sum() for target in targets) / len(targets))
    return x.detach(), opt.snapshot.V


def alone(rank, kind):
    """Only two ranks step, so any exchange would hang."""
    logged = []
    if rank == 0:
        return None
    monitors = [logged.append, olf.TensorBoard(folder := f"{kind.__name__}-{rank}")]
    found = pulled(kind, [4.0 * rank], process_group=False, callback=monitors)
    return found, len(logged), Path(folder).exists()


def subgroup(rank):
    group, logged = dist.new_group([1, 2]), []
    if rank == 0:
        return refusal(lambda: OLFAdam(network().parameters(), LAW, process_group=group))
    found = {}
    for kind in KINDS:
        model = network(kind)
        wrapped = DDP(model, process_group=group)
        opt = kind(model.parameters(), LAW, process_group=group, callback=logged.append)
        found[kind.__name__] = constrained(opt, wrapped, rank - 1, 2)
    twin = copy.deepcopy(opt)
    return found, len(logged), twin.join_process_group is group, refusal(lambda: pickle.dumps(opt))


def constrained(opt, model, rank=0, size=1, constraint="scalar", steps=range(3)):
    if isinstance(opt, OLF):
        for _ in steps:
            opt.step(lambda: observed(opt, model, *batch(0, rank, size), constraint))
    else:
        train(opt, model, steps, rank, size, constraint)
    return outcome(opt, model)


def static_graph(rank, kind, constraint, size=3):
    """Train, and go on in a new wrapper, whose first step then has a probe."""
    model, opt = network(kind), None
    for steps in range(3), range(3, 6):
        saved, model = opt and opt.state_dict(), copy.deepcopy(model)
        opt = kind(model.parameters(), LAW)
        if saved:
            opt.load_state_dict(saved)
        wrapped = DDP(model, static_graph=True) if size > 1 else model
        found = constrained(opt, wrapped, rank, size, constraint, steps)
    return found


def static_game(rank, named, size=3):
    model = network()
    wrapped = DDP(model, static_graph=True) if size > 1 else model
    roles = [{"player": "a"}, {"player": "b"}] if named else [{}, {"maximize": True}]
    parts = model[:3].parameters(), model[3:].parameters()
    opt = OLFAdam([{"params": p, **role} for p, role in zip(parts, roles, strict=True)], LAW)
    for step in range(5):
        X, y, _ = batch(step, rank, size)
        out = wrapped(X)
        loss, other = (out - y).square().mean(), (out + y).square().mean()
        opt.zero_grad()
        opt.observe({"a": loss, "b": other} if named else loss, eq=out.mean() - 0.1).backward()
        opt.step()
    return outcome(opt, model)


def traffic(rank):
    """Return the sizes of each step's all-reduces, by the kind of run."""
    found = {}
    for name, constraint, dt in (
        ("plain", None, 1),
        ("timed", None, "seconds"),
        ("probed", "scalar", 1),
    ):
        model = DDP(network())
        opt, found[name] = OLFAdam(model.parameters(), LAW, dt=dt), []
        for step in range(30):
            with all_reduces() as sizes:
                train(opt, model, [step], rank, 3, constraint)
            found[name].append(sizes)
    return found


#: How many batches each rank has in each epoch. In the second, one has none.
EPOCHS = (2, 5, 4), (3, 0, 1)


def uneven(rank, kind, constraint=None, listed=False):
    """Each step accumulates two passes. All ranks see the same rows, so their number is moot."""
    model = DDP(network())
    opt, first = kind(model.parameters(), LAW), 0
    for counts in EPOCHS:
        options = {"divide_by_initial_world_size": False}
        with Join([model, opt], **options) if listed else model.join(**options):
            for step in range(first, first + counts[rank]):
                opt.zero_grad()
                with model.no_sync():
                    (observed(opt, model, *batch(step, 0, 2), constraint) / 2).backward()
                (observed(opt, model, *batch(step, 1, 2), constraint) / 2).backward()
                opt.step()
        first += max(counts)
    train(opt, model, [first], rank, 3, constraint)
    return outcome(opt, model)


def game(parameters, law):
    *own, last = parameters
    return OLFAdam([{"params": own}, {"params": [last], "maximize": True}], law)


def uneven_stepper(rank):
    model = DDP(network(OLF))
    opt = OLF(model.parameters(), LAW)
    found = refusal(model.join().__enter__)
    with model.join(throw_on_early_termination=True):
        constrained(opt, model, rank, 3, None, [0])
    return found


STATIC = [(OLFAdam, "scalar"), (OLFMuon, "vector"), (OLF, "scalar")]
UNEVEN = [(OLFAdam, None, False), (OLFMuon, "scalar", False), (OLFAdam, "vector", True)]
UNEVEN += [(game, "scalar", False)]
CASES = {
    **{("alone", kind): functools.partial(alone, kind=kind) for kind in KINDS},
    "subgroup": subgroup,
    "traffic": traffic,
    **{("static", *own): lambda rank, own=own: static_graph(rank, *own) for own in STATIC},
    **{("game", named): functools.partial(static_game, named=named) for named in (False, True)},
    **{("uneven", *own): lambda rank, own=own: uneven(rank, *own) for own in UNEVEN},
    "uneven stepper": uneven_stepper,
}


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return on_ranks("tests.optim.test_process_groups", tmp_path_factory.mktemp("ranks"), 3)


@pytest.mark.parametrize("kind", KINDS)
def test_an_optimizer_that_is_alone_steps_and_reports_for_itself(ranks, kind):
    for rank, (found, logged, has_events) in enumerate(ranks["alone", kind][1:], 1):
        torch.testing.assert_close(found, pulled(kind, [4.0 * rank]), rtol=0, atol=0)
        assert logged == 5 and has_events


def test_a_subgroup_matches_one_process_and_its_first_rank_reports(ranks):
    outsider, first, second = ranks["subgroup"]
    for kind in KINDS:
        model = network(kind)
        expected = constrained(kind(model.parameters(), LAW), model)
        assert_match([own[0][kind.__name__] for own in (first, second)], expected, 1e-6)
    assert (first[1], second[1]) == (9, 0)
    assert first[2] and "Save opt.state_dict()" in first[3]
    assert "of which this process is a member" in outsider


@pytest.mark.parametrize("given", [True, 0, [0, 1], "nccl"])
@pytest.mark.parametrize("kind", KINDS)
def test_what_is_no_process_group_is_refused(kind, given):
    with pytest.raises(TypeError, match="process_group got"):
        kind(network().parameters(), LAW, process_group=given)


def test_a_step_takes_one_all_reduce_which_is_small_unless_it_holds_a_probe(ranks):
    found, tensors = ranks["traffic"][0], len(list(network().parameters()))
    assert all(len(sizes) == 1 for steps in found.values() for sizes in steps)
    assert max(found["plain"]) == [11 + 2 * tensors] and max(found["timed"]) == [12 + 2 * tensors]
    assert min(found["probed"][2:]) == [13 + 2 * tensors]


@pytest.mark.parametrize(("kind", "constraint"), STATIC)
def test_constraints_under_a_static_graph_match_one_process(ranks, kind, constraint):
    assert_match(ranks["static", kind, constraint], static_graph(0, kind, constraint, 1), 1e-6)


@pytest.mark.parametrize("named", [False, True])
def test_a_game_under_a_static_graph_matches_one_process(ranks, named):
    assert_match(ranks["game", named], static_game(0, named, 1))


@pytest.mark.parametrize(("kind", "constraint", "listed"), UNEVEN)
def test_ranks_that_run_out_of_inputs_catch_up(ranks, kind, constraint, listed):
    model, steps = network(), sum(map(max, EPOCHS))
    opt = kind(model.parameters(), LAW)
    for step in range(steps):
        opt.zero_grad()
        observed(opt, model, *batch(step), constraint).backward()
        opt.step()
    train(opt, model, [steps], constraint=constraint)
    assert_match(ranks["uneven", kind, constraint, listed], outcome(opt, model))


def test_the_stepper_refuses_uneven_inputs(ranks):
    assert all("runs the model many times" in own for own in ranks["uneven stepper"])
