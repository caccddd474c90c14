"""What a mesh does to readings: grading, and a circle passed as an outline."""

import numpy as np

from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from tests.forward.outlines import circle

TISSUE = Medium(0.01, 1.0)


def readings(mesh, radius, count, start=0.0):
    """For optodes 2 and 4 mm wide."""
    ring = circle(radius, 2 * count, start)
    return [Model(mesh, Probe(ring[::2], ring[1::2], width))(TISSUE) for width in (2, 4)]


def differences(found, reference):
    errors = 100 * (np.array(found) / np.array(reference) - 1)
    return " | ".join(f"{np.sqrt((e**2).mean()):.1f}%, {abs(e).max():.1f}%" for e in errors)


def main():
    # Twelve turned optodes, so that they fall anywhere on their faces.
    fine = Mesh.disc(20, 0.5, boundary_cell=0.25)
    reference = readings(fine, 20, 12, 0.05)
    print(f"A disc of radius 20 against {len(fine.cells):,} cells: rms and largest difference\n")
    print("| `cell` | `boundary_cell` | Cells | 2 mm optodes | 4 mm optodes |\n" + "|---" * 5 + "|")
    for cell, edge in ((2, None), (2, 1), (2, 0.5), (1.4, None), (1, None), (1, 0.5)):
        mesh = Mesh.disc(20, cell, boundary_cell=edge)
        figures = differences(readings(mesh, 20, 12, 0.05), reference)
        print(f"| {cell} | {edge or ''} | {len(mesh.cells):,} | {figures} |")

    print("\nA circle as an outline against Mesh.disc: rms and largest difference\n")
    print("| Radius | `cell` | Points | 2 mm optodes | 4 mm optodes |\n" + "|---" * 5 + "|")
    for radius, cell in ((40, 2), (20, 1.25), (20, 2)):
        reference = readings(Mesh.disc(radius, cell), radius, 16)
        for count in (720, 64):
            mesh = Mesh.polygon(circle(radius, count, 0.3), cell)
            figures = differences(readings(mesh, radius, 16), reference)
            print(f"| {radius} | {cell} | {count} | {figures} |")


if __name__ == "__main__":
    main()
