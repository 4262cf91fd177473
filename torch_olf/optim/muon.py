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
    """``OLFAdam`` with Muon's direction for matrices, which usually trains a network further.

    A matrix or a convolution moves along its orthogonalised momentum. Vectors take Adam's step,
    and so does a group with "bounds", a "set" or ``"orthogonalize": False``. The law, the limit,
    constraints and checkpoints work as in ``OLFAdam``, and a game is played exactly as by it.

    Args:
        params: All the parameters, or groups of them. No second optimizer is needed.
        law: How fast V must fall. With ``dt=1`` its ``T`` counts steps.
        floor: The loss to aim for.
        lr: The limit on the step, in Adam's units. None estimates it.
        betas: Adam's averaging factors, for the gradient and for its square.
        weight_decay: Decoupled weight decay, as in AdamW.
        dt: The law's time per step, or "seconds" for the wall clock's.
        constraint_laws: By name, the law that a constraint's violation follows.
        callback: One or several callables, given a ``Snapshot`` after each step.
        process_group: The ranks that take each step together. None is the default group, if
            there is one, and False this process alone.

    Raises:
        TypeError: If ``law`` is no ``Law``, or an option has the wrong type.
        ValueError: If an option is out of range, or a group has one that would have no effect.

    Example:
        >>> X, model = torch.randn(256, 4), torch.nn.Linear(4, 2)
        >>> Y = X @ torch.randn(4, 2)
        >>> opt = olf.optim.OLFMuon(model.parameters(), olf.PrescribedTime(T=300))
        >>> while not opt.done:
        ...     opt.zero_grad()
        ...     opt.observe((model(X) - Y).square().mean()).backward()
        ...     opt.step()
        >>> opt.snapshot.objective < 1e-3
        True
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
