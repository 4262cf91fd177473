"""In every mode, saved state resumes exactly, follows the dtype, and is refused once damaged."""

import copy
import io
import math
import re

import pytest
import torch

import torch_olf as olf
from tests.compatibility.modes import MODES, parameters
from tests.compatibility.test_first_release import REWORKED, recording

#: Between them they have every entry of the format.
VARIED = [
    "adam-bfloat16",
    "adam-indexed",
    "adam-constrained-game",
    "adam-minimax-bfloat16",
    "olf-krylov-bounds",
    "olf-krylov-floor",
    "olf-floor-constraints",
]


def text(value):
    """Return a form of nested data that is equal only if the data are, bit for bit."""
    if isinstance(value, dict):
        return {key: text(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [text(item) for item in value]
    return (value.dtype, repr(value.tolist())) if torch.is_tensor(value) else repr(value)


def paused(name, device=None, dtype=None):
    opt = MODES[name].start(device, dtype)
    MODES[name].advance(opt, range(MODES[name].pause))
    return opt


def resumed(name, source, device=None, dtype=None):
    file = io.BytesIO()
    torch.save(source.state_dict(), file)
    opt = MODES[name].start(device, dtype)
    for p, value in zip(parameters(opt), parameters(source), strict=True):
        p.detach().copy_(value.detach())
    opt.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    return opt


def entries(value, path=()):
    """Yield the path and the value of everything in nested data."""
    items = value.items() if isinstance(value, dict) else enumerate(value)
    for key, item in items:
        yield (*path, key), item
        if isinstance(item, dict | list | tuple):
            yield from entries(item, (*path, key))


def edited(value, path, edit):
    """Return a copy in which ``edit(container, key)`` has been applied at the path."""
    own = dict(value) if isinstance(value, dict) else list(value)
    if len(path) == 1:
        edit(own, path[0])
    else:
        own[path[0]] = edited(own[path[0]], path[1:], edit)
    return tuple(own) if isinstance(value, tuple) else own


@pytest.mark.parametrize("name", MODES)
def test_a_run_that_is_reloaded_at_every_step_is_bit_identical(device, name):
    mode = MODES[name]
    whole, opt = mode.start(device), mode.start(device)
    for step in range(2 * mode.steps):
        opt = resumed(name, opt, device)
        assert text(mode.advance(opt, [step])) == text(mode.advance(whole, [step]))
    assert text(opt.state_dict()) == text(whole.state_dict())


#: What the migration from format 1 rewrites. tests/compatibility holds what it must keep.
MIGRATED = {"format", "warned", "constraints", "game"}


@pytest.mark.parametrize("name", [name for name in MODES if name not in REWORKED])
def test_every_entry_of_the_first_release_is_still_written_under_its_key(name):
    _, released = torch.load(io.BytesIO(recording()["runs"][name]["checkpoint"]))
    opt = MODES[name].start()
    opt.load_state_dict(released)
    written = dict(entries(opt.state_dict()))
    for path, value in entries(released):
        if not isinstance(value, dict | list | tuple) and not MIGRATED & set(path):
            assert text(written[path]) == text(value), path


def replacing(change):
    return lambda container, key: container.__setitem__(key, change(container[key]))


def spoiled(value, number):
    if not torch.is_tensor(value):
        return number
    value = value.clone()
    value.view(-1)[-1] = number
    return value


def is_key(path, value):
    return isinstance(path[-1], str | tuple) or path[:-1] == ("state",)


def is_real(path, value):
    is_tensor = torch.is_tensor(value) and value.is_floating_point() and value.numel() > 0
    return (is_tensor or isinstance(value, float)) and path[-2:-1] != ("bounds",)


DAMAGE = {
    "missing": (is_key, lambda container, key: container.pop(key)),
    "renamed": (is_key, lambda container, key: container.update(other=container.pop(key))),
    "NaN": (is_real, replacing(lambda value: spoiled(value, math.nan))),
    "inf": (
        lambda path, value: (
            is_real(path, value)
            # These are inf in sound runs: not yet measured, or not limited.
            and not {"response", "dual_move", "radius"} & set(path)
            and path[-2:] != ("noise", 1)
        ),
        replacing(lambda value: spoiled(value, math.inf)),
    ),
    "longer": (
        lambda path, value: torch.is_tensor(value) and value.ndim > 0,
        replacing(lambda value: torch.cat([value, value.new_zeros(1, *value.shape[1:])])),
    ),
    "another rank": (lambda _, value: torch.is_tensor(value), replacing(lambda value: value[None])),
    "another type": (lambda path, value: True, replacing(lambda value: b"bytes")),
}


@pytest.mark.parametrize("name", VARIED)
@pytest.mark.parametrize(("applies", "damage"), DAMAGE.values(), ids=DAMAGE)
def test_each_damaged_entry_is_refused_by_name_and_nothing_changes(device, name, applies, damage):
    saved, opt = paused(name, device).state_dict(), MODES[name].start(device)
    MODES[name].advance(opt, [0])
    before, tried = text(opt.state_dict()), 0
    for path, value in entries(saved):
        # The snapshot is only shown, and the first release wrote no list of contents.
        if {"snapshot", "contents"} & set(path) or not applies(path, value):
            continue
        with pytest.raises(ValueError) as caught:
            opt.load_state_dict(edited(saved, path, damage))
            pytest.fail(f"{path} was accepted")
        # Where two entries disagree on a shape, either may be named.
        names = [re.escape(str(key)) for key in path if not isinstance(key, int)]
        assert re.search(f"{names[-1]}|has shape|'other'", str(caught.value)), path
        tried += 1
    assert tried > 0
    assert text(opt.state_dict()) == before


def test_a_released_checkpoint_is_checked_too():
    _, released = torch.load(io.BytesIO(recording()["runs"]["adam"]["checkpoint"]))
    del released["olf"]["memory"]["descent"]["limit"]["scale"]
    with pytest.raises(ValueError, match=r"\['descent'\]\['limit'\] lacks \['scale'\]"):
        MODES["adam"].start().load_state_dict(released)


def test_a_negative_second_moment_and_an_overflow_in_the_cast_are_refused():
    for key, value, message in [("exp_avg_sq", -1.0, "negative"), ("exp_avg", 1e300, "float32")]:
        saved = copy.deepcopy(paused("adam").state_dict())
        saved["state"][0][key].fill_(value)
        with pytest.raises(ValueError, match=f"{key}.*{message}"):
            MODES["adam"].start(dtype=torch.float32).load_state_dict(saved)


def test_what_schedulers_and_readers_add_is_let_through():
    opt = paused("adam-unfreezing")
    torch.optim.lr_scheduler.OneCycleLR(opt, 2.0, total_steps=10)
    assert all(isinstance(opt.state[p], dict) for p in parameters(opt))
    twin = resumed("adam-unfreezing", opt)
    assert text(twin.state_dict()["param_groups"]) == text(opt.state_dict()["param_groups"])


@pytest.mark.parametrize("name", [*VARIED, "adam-fixed-lr"])
@pytest.mark.parametrize(
    ("before", "after"),
    [
        (torch.float64, torch.float32),
        (torch.float32, torch.float64),
        (torch.float32, torch.bfloat16),
        (torch.bfloat16, torch.float32),
    ],
)
def test_a_state_in_another_dtype_is_cast(device, name, before, after):
    mode, source = MODES[name], paused(name, device, before)
    opt = resumed(name, source, device, after)
    native = dict(entries(paused(name, device, after).state_dict()))
    for path, value in entries(opt.state_dict()):
        if torch.is_tensor(value) and path in native and torch.is_tensor(native[path]):
            assert value.dtype == native[path].dtype, path
    if name == "adam-constrained-game" and before == torch.bfloat16:
        # Just ahead of its plan, the step would magnify the rounding of V. Behind, it is full.
        for own in opt, source:
            own.replan(olf.PrescribedTime(12))
    found, expected = (mode.advance(own, [mode.pause])[0]["parameters"] for own in (opt, source))
    if mode.kind == "OLFAdam" or torch.bfloat16 not in (before, after):
        tolerance = 0.02 if torch.bfloat16 in (before, after) else 1e-3
        torch.testing.assert_close(found, expected, check_dtype=False, rtol=0, atol=tolerance)
    assert all(p.isfinite().all() for p in found)
