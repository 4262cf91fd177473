"""The parts of ``OLFAdam``: directions, step sizes, multipliers and games."""
