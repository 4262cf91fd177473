"""Under each framework's own DDP, two processes match one."""

import os

import pytest

from tests.integrations import test_lightning as lit
from tests.integrations import test_transformers as hf
from tests.optim.rank_runs import assert_match
from tests.ranks import on_ranks
from torch_olf.integrations import configure_lightning, configure_trainer

pytestmark = hf.pytestmark


def as_launched(rank):
    """Set what torchrun would. The process group exists, so the address is never used."""
    sizes = {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "GROUP_RANK": "0"}
    address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0", "TORCHELASTIC_RUN_ID": "none"}
    os.environ.update(sizes | address, RANK=str(rank), LOCAL_RANK=str(rank))


def in_trainer(rank):
    """A batch has one row, so that the ranks share even the last step's two."""
    as_launched(rank)
    own = hf.trainer(f"trainer-{rank}", 4, size=4, weight_decay=0.5, ddp_backend="gloo")
    return hf.trained(configure_trainer(own))


def in_lightning(rank):
    as_launched(rank)
    own = lit.module(lit.bare_loss, configure_lightning)
    data = lit.loader(4)
    halves = lit.DataLoader(data.dataset, batch_sampler=list(data.batch_sampler)[rank::2])
    options = {"strategy": "ddp", "devices": 2, "use_distributed_sampler": False}
    return lit.fitted(own, halves, accumulate_grad_batches=2, **options)


CASES = {"trainer": in_trainer, "lightning": in_lightning}


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return on_ranks("tests.integrations.test_ranks", tmp_path_factory.mktemp("ranks"))


def test_trainer(ranks):
    assert_match(ranks["trainer"], hf.plain(decay=0.5), hf.TOLERANCE)


def test_lightning(ranks):
    assert_match(ranks["lightning"], lit.plain())
