import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay

from forward.support.errors import InputError
from otrecon.io import read_mesh

pytestmark = pytest.mark.filterwarnings("error")

NODES = np.array([(x, y) for y in (0, 10) for x in (0, 10, 20)], float)
TOAST = (
    "MeshData 5.0\n\nNodeList 6 1\n"
    + "".join(f"B[{x:g} {y:g}]R{int(x > 15)}\n" for x, y in NODES)
    + "\nElementList 3\no 1 2 5\na 1 4 5 # old\nn 2 3 5 6\n\n"
    + "[ParameterList]N\nSize 6\nParam1 MUA\nParam2 MUS\nParam3 N\nData\n"
    + "".join(f"{0.01 + x / 1000:.3f} 2 1.4\n" for x, _ in NODES)
    + "\nSurface Circle\n[10 5] 12\n"
)
QM = (
    "QM file 2D\nDimension 2\n\nSourceList 2 fixed\n1 5\n10 9 COSINE 2 3\n\n"
    "MeasurementList 3\n20 5\n5 0 tophat 1\n15 0 POINT\n"
)
LINKS = "\nLinkList\n2: 0\n 2\n0:\n"


def test_a_toast_mesh_with_its_optodes(save):
    save("a.qm", QM + LINKS)
    found = read_mesh(save("a.msh", TOAST), 2)
    x = found.mesh.centers[:, 0]
    assert found.mesh.volumes.sum() == pytest.approx(200)
    np.testing.assert_allclose(found.medium.mua, 0.01 + x / 1000)
    assert set(found.medium.musp) == {2} and found.medium.n == 1.4
    assert set(found.regions[x < 14.9]) == {0} and set(found.regions[x > 15.1]) == {1}
    np.testing.assert_allclose(found.probe.sources, [(0, 5), (10, 10)], atol=1e-9)
    assert found.active.tolist() == [[True, False, True], [False] * 3]


def test_toast_properties_by_element(save):
    listed = "[ParameterList]E\nSize 3\nData\n0.01 0.330033 1.3\n0.01 0.330033 1.3\n0 0.1 1.3\n"
    found = read_mesh(save("b.msh", TOAST[: TOAST.index("[Param")] + listed), 2)
    x = found.mesh.centers[:, 0]
    np.testing.assert_allclose(found.medium.musp[x < 9.9], 1, rtol=1e-5)
    np.testing.assert_allclose(found.medium.musp[x > 10.1], 10 / 3)
    assert found.probe is None


@pytest.mark.parametrize(
    "mesh, qm, message",
    [
        (TOAST[: TOAST.index("a 1 4")], QM, "1 rows follow, expected 3. It is truncated"),
        (TOAST.replace("NodeList 6", "NodeList 7"), QM, "Correct the count"),
        (TOAST.replace("o 1 2 5", "o 0 1 4"), QM, "line 12.*from 1 to 6"),
        (TOAST.replace("o 1 2 5", "c 1 2 5 6"), QM, "does not fill a 2D"),
        (TOAST.replace("B[0 0]", "B(0 0)"), QM, "line 4"),
        (TOAST.replace("MUS", "CKAPPA"), QM, "CKAPPA"),
        (TOAST, QM.replace("1 5\n", "1 5 0\n"), "position in 2D"),
        (TOAST, QM.replace("20 5", "50 5"), "optode 1.*from the boundary"),
        (TOAST, QM + LINKS.replace(" 2\n", " 3\n"), "from 0 to 2"),
        (TOAST, QM + LINKS[:-3], "1 lists"),
        ("", QM, "empty"),
    ],
)
def test_faulty_toast_files(save, mesh, qm, message):
    with pytest.raises(InputError, match=message):
        read_mesh(save("c.msh", mesh), 5, qm=save("other.qm", qm))


def test_a_flat_mesh_through_meshio(save, capsys):
    cells = [("line", [[0, 1]]), ("triangle", [[0, 1, 4], [0, 3, 4]]), ("quad", [[1, 2, 5, 4]])]
    data = {"Region": [[9], [3, 3], [4]], "musp": [[0.0], [1.0, 1.0], [2.0]]}
    mesh = meshio.Mesh(np.c_[NODES, np.ones(6)], cells, {"MUA": NODES[:, 0] / 1000}, data)
    mesh.write(path := save("a.vtu", b""))
    found = read_mesh(path, 2)
    x = found.mesh.centers[:, 0]
    np.testing.assert_allclose(found.medium.mua, x / 1000)
    assert np.array_equal(found.medium.musp, found.regions - 2)
    assert set(found.regions[x < 9.9]) == {3} and set(found.regions[x > 10.1]) == {4}

    meshio.Mesh(np.c_[NODES, NODES[:, 0] ** 2], cells[1:]).write(path)
    with pytest.raises(InputError, match="Fill a surface"):
        read_mesh(path)
    for name in ("a.vtu", "d.msh", "a.docx"):
        with pytest.raises(InputError, match="meshio cannot read"):
            read_mesh(save(name, "words"))
    assert capsys.readouterr() == ("", "")


def tetrahedra(seed):
    """A box of 24 × 12 × 12 mm with a corner at (-4, 0, 10), in random tetrahedra."""
    corners = np.argwhere(np.ones((2, 2, 2)))
    nodes = np.r_[corners, np.random.default_rng(seed).random((40, 3))] * (24, 12, 12) + (-4, 0, 10)
    return nodes, Delaunay(nodes).simplices


def lines(form, rows):
    return "".join(form.format(" ".join(map(str, row))) + "\n" for row in np.asarray(rows).tolist())


@settings(derandomize=True, deadline=None, max_examples=12, database=None)
@given(st.sampled_from([".node", ".msh", ".vtu", ".vtk"]), st.integers(0, 99))
def test_tetrahedra_in_any_format(save, suffix, seed):
    nodes, elements = tetrahedra(seed)
    mua = 0.02 + nodes[:, 0] / 1000
    optical = lines("{}", np.c_[mua, 1 / (3 * (mua + 2)), 1.4 + 0 * mua])
    save("t.qm", "SourceList 1\n0 5 11\nMeasurementList 1\n20 5 15\n")
    if suffix == ".node":
        path = save("t.node", lines("0 {}", nodes))
        save("t.elem", lines("{} 7", elements + 1))
        save("t.param", optical)
    elif suffix == ".msh":
        parts = [f"NodeList 48 1\n{lines('N[{}]R7', nodes)}", f"ElementList {len(elements)}\n"]
        parts += [lines("c {}", elements + 1), f"[ParameterList]N\nSize 48\nData\n{optical}"]
        path = save("t.msh", "".join(parts))
    else:
        fields = dict(mua=mua, musp=2 + 0 * mua, n=1.4 + 0 * mua), dict(label=[[7] * len(elements)])
        meshio.Mesh(nodes, [("tetra", elements)], *fields).write(path := save("t" + suffix, b""))
    found = read_mesh(path, 3)
    assert found.mesh.volumes.sum() == pytest.approx(24 * 12 * 12) and set(found.regions) == {7}
    np.testing.assert_allclose(found.medium.mua, 0.02 + found.mesh.centers[:, 0] / 1000)
    np.testing.assert_allclose(found.medium.musp, 2)
    np.testing.assert_allclose(found.probe.sources, [(0, 5, 10)], atol=1e-9)


@pytest.mark.slow
def test_the_sample_cylinder(shared):
    found = read_mesh(shared / "data/nirfast_cylinder/cylinder_fl", 3)
    assert found.mesh.volumes.sum() == pytest.approx(np.pi * 43**2 * 60, rel=0.01)
    np.testing.assert_allclose(np.linalg.norm(found.probe.sources, axis=1), 43, atol=0.15)
    np.testing.assert_allclose([found.medium.musp, found.emission.musp], 1, rtol=1e-5)
    assert set(found.properties["muaf"]) == {0.018} and found.active.sum() == 240
