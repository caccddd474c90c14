"""Directions of flight: their rules, scattering between them, and reflection at a wall."""
