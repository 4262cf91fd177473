"""What the optimizers need in order to work under the tools of ``torch.distributed``."""
