"""Plane layers in 3D: one exact problem in depth for each lateral wave number."""
