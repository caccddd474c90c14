import meshio
import numpy as np
import pytest

from forward.mesh import Mesh
from forward.support.errors import InputError
from otrecon.io import write_vtu


@pytest.mark.parametrize("mesh, kind", [(Mesh.disc(5, 2), "quad"), (Mesh.slab([0, 1, 3]), "line")])
def test_meshio_reads_it_back(tmp_path, mesh, kind):
    x, odd = mesh.centers[:, 0], 'μa <"1/mm"> & more'
    fields = {"mus": 2, "roi": x > 1, "fluence": [x, 1j * x], odd: x}
    write_vtu(tmp_path / "a.vtu", mesh, **fields)
    found = meshio.read(tmp_path / "a.vtu")
    assert np.array_equal(found.points[:, : mesh.dim], mesh.points)
    assert np.array_equal(found.cells_dict[kind], mesh.cells)
    expected = {"mus": 2, "roi": x > 1, "fluence_0_real": x, "fluence_1_imag": x, odd: x}
    for name, values in expected.items():
        np.testing.assert_array_equal(found.cell_data[name][0], values)


@pytest.mark.parametrize("mesh", [Mesh.ball(9, 2), Mesh.cylinder(7, 6, 1.5), Mesh.block(4, 2)])
def test_hexahedra_fill_the_smooth_body_and_not_its_voxels(tmp_path, mesh):
    write_vtu(tmp_path / "a.vtu", mesh, z=mesh.centers[:, 2])
    found = meshio.read(tmp_path / "a.vtu")
    corners = found.points[found.cells_dict["hexahedron"]]
    # Six tetrahedra round each diagonal, signed: a cell that is inside out would count against.
    arms = corners[:, [1, 2, 3, 7, 4, 5]] - corners[:, :1]
    volumes = np.cross(arms, np.roll(arms, -1, 1)).sum(1) * (corners[:, 6] - corners[:, 0]) / 6
    assert volumes.sum() == pytest.approx(mesh.volumes.sum(), rel=0.02)
    assert volumes.sum(axis=1).min() > -1e-3 * mesh.volumes.max()
    np.testing.assert_array_equal(found.cell_data["z"][0], mesh.centers[:, 2])


def test_mistakes_write_nothing(tmp_path):
    mesh = Mesh.slab([0, 1, 3])
    with pytest.raises(InputError, match=r"\(2,\)"):
        write_vtu(tmp_path / "a.vtu", mesh, mua=[1, 2, 3])
    with pytest.raises(InputError, match="both"):
        write_vtu(tmp_path / "a.vtu", mesh, a=1j, a_real=2)
    with pytest.raises(InputError, match="suffix"):
        write_vtu(tmp_path / "a.vtk", mesh)
    assert not list(tmp_path.iterdir())
