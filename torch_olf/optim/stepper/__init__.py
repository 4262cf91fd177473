"""The parts of ``optim.OLF``: its closure, a merit function of it, and a trust-region method."""
