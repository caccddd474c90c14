"""Pulsed light on any body, from one solve at each node of its Laplace transform."""
