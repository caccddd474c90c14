import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forward.mesh import Mesh
from forward.support.errors import InputError
from otrecon.io import read_measurements, read_nirfast, read_optodes

pytestmark = pytest.mark.filterwarnings("error")


def table(rows, header=""):
    return header + "".join(" ".join(f"{value:.9f}" for value in row) + "\n" for row in rows)


@pytest.fixture
def make(tmp_path):
    """Write an L-shaped set, whose absorption rises with x. Keywords replace or edit files."""
    full = Mesh.rectangle(20, 2.5)
    used, quads = np.unique(full.cells[~full.box((10, 10), (20, 20))], return_inverse=True)
    mesh = Mesh(full.points[used], quads.reshape(-1, 4))
    x, y = mesh.points.T
    flags = np.isin(np.arange(len(x)), mesh.cells[mesh.faces.twins < 0])
    mua = 0.01 + 0.001 * x
    files = {
        "node": table(np.c_[flags, x, y, 0 * x]),
        "elem": table(1 + mesh.cells[:, [0, 1, 2, 0, 3, 2]].reshape(-1, 3)),
        "param": table(np.c_[mua, 1 / (3 * (mua + 1.5)), 1.33 + 0 * x], "stnd\n"),
        "region": table(np.where(y > 6, 5, 1)[:, None]),
        "source": "fixed\nnum x y fwhm\n2 1 15 0\n1 5 1 0\n",
        "meas": "20 5\n15 10\n10 15\n",
        "link": "source detector active\n1 1 1\n1 3 0\n2 2 1\n",
    }

    def write(**changes):
        for suffix, content in (files | changes).items():
            if content is not None:
                content = content(files[suffix]) if callable(content) else content
                (tmp_path / f"body.v2.{suffix}").write_text(content)
        return tmp_path / "body.v2"

    write.nodes = len(x)
    return write


def test_a_concave_set_carries_over(make):
    found = read_nirfast(make(), cell=1.7)
    x, y = found.mesh.centers.T
    assert found.mesh.volumes.sum() == pytest.approx(300)
    np.testing.assert_allclose(found.medium.mua, 0.01 + 0.001 * x)
    np.testing.assert_allclose(found.medium.musp, 1.5)
    assert found.medium.n == 1.33
    assert np.array_equal(found.regions, np.where(y > 6.25, 5, 1))
    np.testing.assert_allclose(found.probe.sources, [(5, 0), (0, 15)], atol=1e-9)
    assert found.active.tolist() == [[True, False, False], [False, True, False]]


def test_a_bare_mesh_by_folder_or_file(make):
    stem = make(param=None, region=None, source=None, meas=None)
    for path in (stem.parent, f"{stem}.elem"):
        found = read_nirfast(path, 5)
        assert (found.probe, found.medium, found.regions) == (None, None, None)


def test_other_kinds_of_properties(make):
    medium = read_nirfast(make(param="stnd_spn\n" + "0.02 10 0.9 1.4\n" * make.nodes), 5).medium
    assert (set(medium.mus), set(medium.g), medium.n) == ({10}, {0.9}, 1.4)
    untyped = read_nirfast(make(param=lambda text: text.removeprefix("stnd\n")), 5)
    np.testing.assert_allclose(untyped.medium.musp, 1.5)
    stem = make(
        param="spec\nHbO\nWater\nS-Amplitude\nS-Power\n" + "0.01 0.5 1.2 2\n" * make.nodes,
        excoef="Water\nLipid\nHbO\nS-Amplitude\nS-Power\n500 0.004 9 0.3\n800 1 1 1\n",
    )
    medium = read_nirfast(stem, 5).medium_at(500)
    np.testing.assert_allclose(medium.mua, 0.005)
    np.testing.assert_allclose(medium.musp, 4.8)


@pytest.mark.parametrize("suffix", ["node", "elem", "param", "region"])
@pytest.mark.parametrize("cut", ["bytes", "line", "half"])
def test_truncated_files_raise(make, suffix, cut):
    def truncate(text):
        lines = text.splitlines(keepends=True)
        return {"bytes": text[:-4], "line": "".join(lines[:-1]), "half": text[: len(text) // 2]}[
            cut
        ]

    with pytest.raises(InputError, match="truncated"):
        read_nirfast(make(**{suffix: truncate}))


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"elem": "1 2 3 4\n"}, "3D mesh"),
        ({"node": lambda text: text.replace("0.000000000\n", "4.000000000\n", 1)}, "3D mesh"),
        ({"meas": None}, "meas does not exist"),
        ({"meas": "20 5\n"}, "truncated"),
        ({"source": "50 50\n"}, "from the boundary"),
        ({"source": "distributed\nnum x y\n1 5 0\n1 6 0\n"}, "line 4.*several rows"),
        ({"link": "src dst on\n1 1 1\n"}, "header"),
        ({"param": lambda text: text.replace("stnd", "dcs")}, "'dcs'"),
        ({"param": lambda text: text.replace("0.01", "-0.01", 1)}, "line 2"),
    ],
)
def test_faulty_sets(make, changes, message):
    with pytest.raises(InputError, match=message):
        read_nirfast(make(**changes), 5)


@settings(derandomize=True, deadline=None, max_examples=50, database=None)
@given(
    st.lists(st.tuples(*[st.floats(-100, 100)] * 2), min_size=1, max_size=5),
    st.permutations(["num", "x", "y", "z", "fwhm"]),
    st.sampled_from([" ", "\t", ",", ", ", ";"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_optodes_are_read_by_name(save, positions, names, delimiter, encoding):
    rows = [dict(num=k, x=x, y=y, z=3, fwhm=0) for k, (x, y) in enumerate(positions, 1)]
    lines = [names, *([f"{row[name]:.17e}" for name in names] for row in rows[::-1])]
    content = "fixed\r\n" + "".join(delimiter.join(line) + "\r\n" for line in lines)
    assert np.array_equal(read_optodes(save("a.source", content, encoding)), positions)


def test_optode_tables(save):
    path = save("a.csv", "Probe 1 of the lab\nX (cm);Y_m;remark\n1,5;0,02;new\n")
    np.testing.assert_allclose(read_optodes(path), [(15, 20)])
    for content, message in (
        ("num,x\n1,5\n", "one x and one y"),
        ("angle radius\n1 5\n", "names x and y"),
        ("NaN 1\n2 3\n", "line 1"),
        ("0 0 0\n9 0 0\n0 9 4\n", "one plane"),
    ):
        with pytest.raises(InputError, match=message):
            read_optodes(save("a.csv", content))


def test_paa_layouts(save):
    expected = [[np.nan, -2j], [-3, np.nan]]
    new = "source detector active amplitude phase\n1 2 1 2 90\n2 1 1 3 180\n2 2 0 7 7\n"
    np.testing.assert_allclose(read_measurements(save("new.paa", new)).at(), expected)
    old = save("old.paa", "2 90\n3 180\n")
    with pytest.raises(InputError, match="old layout"):
        read_measurements(old)
    link = save("old.link", "2 0\n0 1\n")
    np.testing.assert_allclose(read_measurements(old).at(), expected)
    spectral = save("spec.paa", "w690 w830\n1 1 2 90\n1 1 3 180\n")
    np.testing.assert_allclose(read_measurements(spectral, link=link).at(830), expected)
    with pytest.raises(InputError, match="truncated"):
        read_measurements(save("old.paa", "2 90\n"))


def test_the_measured_phantom(shared, save):
    path = shared / "data/nirfast/circle_spec/anom.paa"
    data, raw = read_measurements(path), np.loadtxt(path, skiprows=1)
    found = data.readings[:, raw[:, 0].astype(int) - 1, raw[:, 1].astype(int) - 1].T
    np.testing.assert_allclose(found, raw[:, 3::3] * np.exp(-1j * np.radians(raw[:, 4::3])))
    assert data.wavelengths.tolist() == [661, 761, 785, 808, 826, 849]
    whole = path.read_bytes()
    for size in (len(whole) // 2, len(whole.rstrip()) - 1, whole.rindex(b"\n", 0, -1) + 1):
        with pytest.raises(InputError, match="truncated"):
            read_measurements(save("cut.paa", whole[:size]))


def test_the_sample_mesh(shared):
    found = read_nirfast(shared / "data/nirfast/circle2000_86_stnd")
    assert found.mesh.volumes.sum() == pytest.approx(np.pi * 43**2, rel=0.005)
    np.testing.assert_allclose(np.linalg.norm(found.probe.sources, axis=1), 43, atol=0.1)
    np.testing.assert_allclose(found.medium.musp, 1, rtol=1e-5)
    assert np.array_equal(found.active, ~np.eye(16, dtype=bool))
