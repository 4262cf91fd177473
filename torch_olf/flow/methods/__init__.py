"""The ways to take one step along an orbit. A new one subclasses ``base.Method``."""
