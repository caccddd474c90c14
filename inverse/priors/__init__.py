"""Regularisers, and the penalties that they become on a mesh."""
