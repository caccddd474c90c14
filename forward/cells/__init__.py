"""TFPM cells, as symmetric elements on the even part of the radiance, (ψ(Ω) + ψ(−Ω)) / 2.

Shapes use F faces per cell, and N even harmonics: one for each opposite pair of directions. A
cell's unknowns stand in slots of up to N: its own mean first, then each face's mean.
"""
