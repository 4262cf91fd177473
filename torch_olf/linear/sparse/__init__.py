"""Sparse derivatives with nothing declared, and their factorisations."""
