"""OLFAdam's constraints: multipliers that follow the law, with gains that are measured."""
