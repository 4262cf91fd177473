"""The parts of ``optim.OLF``, from the call of its closure up to the landing on a level."""
