"""TFPM cells: exact solutions inside each cell, and the response matrix that they give.

Shapes use F faces per cell and N opposite pairs of directions. Through each face one direction
of every pair enters and the other leaves, so a cell's inflow and outflow are both `(F, N)`, and
what leaves through a face enters the neighbour under the same index.
"""
