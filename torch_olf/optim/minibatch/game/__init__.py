"""OLFAdam's minimax problems and games."""
