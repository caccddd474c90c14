"""Derivatives of the readings: the adjoint, and its registration with JAX."""
