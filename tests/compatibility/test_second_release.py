"""Checkpoints and pickles of release 0.2.0, which has format 2, go on as they would have."""

import pickle

import pytest

from tests.compatibility.comparison import assert_same_steps
from tests.compatibility.modes import LATER_MODES, MODES
from tests.compatibility.record import recorded, resumed

ALL_MODES = MODES | LATER_MODES


@pytest.mark.parametrize("name", ALL_MODES)
def test_a_checkpoint_continues_as_recorded(device, name):
    mode, run = ALL_MODES[name], recorded("0.2.0")["runs"][name]
    opt = resumed(mode, run["checkpoint"], device)
    assert_same_steps(mode, opt, mode.pause, run["steps"])


@pytest.mark.parametrize("name", ALL_MODES)
def test_a_pickled_optimizer_continues_as_recorded(name):
    mode, run = ALL_MODES[name], recorded("0.2.0")["runs"][name]
    assert_same_steps(mode, pickle.loads(run["pickle"]), mode.pause, run["steps"])
