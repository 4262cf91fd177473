"""One line that sets up ``OLFAdam`` or ``OLFMuon`` in a training framework.

No framework is imported before it is used.
"""

from torch_olf.integrations.lightning import configure_lightning
from torch_olf.integrations.transformers import configure_trainer, observe_in_trainer

__all__ = ["configure_lightning", "configure_trainer", "observe_in_trainer"]
