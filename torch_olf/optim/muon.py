"""OLFMuon: ``OLFAdam`` with orthogonalised steps for matrices."""

from torch_olf.optim.adam import OLFAdam
from torch_olf.optim.groups import Group
from torch_olf.optim.minibatch.orthogonal import MuonDirection

#: The options of torch's Muon, and what to do instead.
_MUONS = {
    "momentum": 'Set the first of the group\'s "betas"',
    **dict.fromkeys(["nesterov", "ns_steps", "ns_coefficients", "adjust_lr_fn"], "Remove it"),
}


class OLFMuon(OLFAdam):
    """Muon's direction for matrices and convolutions, with the step that keeps V on a plan.

    It takes the arguments of ``OLFAdam``, and has the same law, limit, constraints and checkpoints.
    A matrix moves along its orthogonalised momentum, by a step that is in Adam's units. Vectors
    take Adam's step, and so does a group with "bounds", a "set" or ``"orthogonalize": False``.
    A game is played exactly as by ``OLFAdam``.

    Example:
        >>> opt = olf.optim.OLFMuon(model.parameters(), olf.PrescribedTime(T=len(loader)))
        >>> for x, y in loader:
        ...     opt.zero_grad()
        ...     opt.observe(criterion(model(x), y)).backward()
        ...     opt.step()
    """

    _kind = "OLFMuon"
    _direction = MuonDirection()

    def _check_group(self, group: Group) -> None:
        super()._check_group(group)
        for name in _MUONS.keys() & group.keys():
            raise ValueError(
                f'A parameter group has "{name}", an option of torch\'s Muon that would have no '
                f"effect in OLFMuon. {_MUONS[name]}."
            )
        if not isinstance(choice := group.setdefault("orthogonalize", True), bool):
            raise TypeError(f'"orthogonalize" got {choice!r}. It needs True or False.')
