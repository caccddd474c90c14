import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forward.medium import Medium
from forward.mesh import Mesh
from forward.support.errors import InputError, UnitWarning
from otrecon.io import read_extinction, read_measurements, read_mesh, read_nirfast, read_optodes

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
    flags = np.isin(np.arange(len(x)), mesh.cells[mesh.faces.slots >= 0])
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


def test_suffixes_in_capitals(make):
    stem = make()
    for path in list(stem.parent.iterdir()):
        path.rename(path.with_suffix(path.suffix.upper()))
    for path in (stem, stem.parent, f"{stem}.NODE"):
        found = read_mesh(path, 5)
        assert found.medium.n == 1.33 and found.active.sum() == 2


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
        ({"elem": "1 2 3 4 5\n"}, "expected 3 or 4"),
        ({"elem": "0 1 2\n"}, "counted from 1"),
        ({"node": lambda text: text.replace("0.000000000\n", "4.000000000\n", 1)}, "3D mesh"),
        ({"meas": None}, "meas does not exist"),
        ({"meas": "20 5\n"}, "truncated"),
        ({"source": "50 50\n5 0\n"}, "from the boundary"),
        ({"source": "distributed\nnum x y\n1 5 0\n1 6 0\n"}, "distributed"),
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
        ("x (cm),y\n1,2\n", "only some"),
        ("x,y,z (ft)\n1,2,3\n", "unit of 'z"),
        ("name x y\nS1 1 2\nD1 3 4\n", "kind="),
        ("num x y\n1 1 2\n1 3 4\n", "line 3.*of its own"),
        ("num x y\n1 1 2\n5000 3 4\n", "line 3.*count 2 optodes"),
    ):
        with pytest.raises(InputError, match=message):
            read_optodes(save("a.csv", content))


@pytest.mark.parametrize(
    "content",
    [
        "name,x,y\nSource 1,40,0\nSource 2,0,40\n",
        "x,y,note\n40,0,\n0,40,loose\n",
        'x,y,note\n40,0,"two\nlines"\n0,40,"\n',
        "x,y\ncm,cm\n4,0\n0,4\n",
        "x cm y cm\n4 0\n0 4\n",
        '"x\n(cm)","y\n(cm)"\n4,0\n0,4\n',
        "x;y;unit\n4.000;0;cm\n0;40;mm\n",
        "name,side,x,y\nS1,left,40,0\nS2,top,0,40\n",
        "id,x,y\nS2,0,40\nS1,40,0\n",
        "index x y z\n1 0 40 7\n0 40 0 7\n",
        "# x y\n40, 0\n0, 40\n",
        "name,x,y\nNasion,1,1\nS1,40,0\nS2,0,40\nTotal,41,41\n",
        "nz: 1 1 0\nd1: 5 5 0\ns1: 40 0 0\ns2: 0 40 0\n",
        "num,type,x,y\n1,Detector,5,5\n2,Source,40,0\n3,Source,0,40\n4,n/a,1,1\n",
        "name,x,y,z,template_x,template_y,template_z\nS1,,,,40,0,0\nS2,,,,0,40,0\n",
    ],
)
def test_optode_tables_read_alike(save, content):
    assert read_optodes(save("a.csv", content), kind="source").tolist() == [[40, 0], [0, 40]]


def test_a_bids_table_has_both_kinds_and_its_unit_beside_it(save):
    rows = "name\ttype\tx\ty\tz\nS1\tsource\t0.01\t0\t0\nD1\tdetector\t0\t0.02\t0.005\n"
    path = save("sub-1_optodes.tsv", rows)
    save("sub-1_coordsystem.json", '{"NIRSCoordinateUnits": "m"}')
    assert read_optodes(path, kind="source").tolist() == [[10, 0, 0]]
    assert read_optodes(path, kind="detector").tolist() == [[0, 20, 5]]
    with pytest.raises(InputError, match="one plane"):
        read_optodes(path, kind="source", mesh=Mesh.disc(10, 5))
    with pytest.raises(InputError, match="no row of the type detector"):
        read_optodes(save("a.csv", "type,x,y\nsource,1,2\n"), kind="detector")


@pytest.mark.parametrize("rows", ["5 0 0\n0 15 3\n", "fixed\n5 0 0 2\n0 15 0 3\n"])
def test_old_sources_end_with_their_width(make, rows):
    found = read_nirfast(make(source=rows), 5)
    np.testing.assert_allclose(found.probe.sources, [(5, 0), (0, 15)], atol=1e-9)


def test_a_third_column_of_sources_is_ambiguous_without_the_mesh(save):
    with pytest.raises(InputError, match="z or the width"):
        read_optodes(save("a.source", "5 0 0\n0 15 3\n"))


def test_links_go_by_number_when_a_source_was_removed(make):
    source, link = "num x y\n3 0 15\n1 5 0\n", "source detector active\n1 1 1\n2 1 0\n3 2 1\n"
    with pytest.warns(UserWarning, match=r"lacks the numbers \[2\]"):
        found = read_nirfast(make(source=source, link=link), 5)
        with pytest.raises(InputError, match=r"source 2.*inactive\.$"):
            read_nirfast(make(source=source, link=link.replace("2 1 0", "2 1 1")), 5)
    assert np.argwhere(found.active).tolist() == [[0, 0], [2, 1]]
    np.testing.assert_allclose(found.probe.sources[[0, 2]], [(5, 0), (0, 15)], atol=1e-9)


def test_triangles_may_carry_labels(save):
    save("two.node", "1 0 0 0\n1 20 0 0\n1 20 20 0\n1 0 20 0\n0 50 50 0\n")
    found = read_nirfast(save("two.elem", "1 2 3 7\n1 3 4 9\n"), 3)
    x, y = found.mesh.centers.T
    assert found.mesh.volumes.sum() == pytest.approx(400)
    assert set(found.regions[x > y + 1e-6]) == {7} and set(found.regions[x < y - 1e-6]) == {9}
    medium = found.medium_from({7: Medium(0.01, 1), 9: Medium(0.02, 3)})
    assert np.array_equal(medium.mus, np.where(found.regions == 7, 1, 3))


def test_a_fluorescence_set_is_read_whole(make):
    row = f"0.01 {1 / 3.03} 1.4 0.02 {1 / 6.06} 0.003 0.1 1e-9\n"
    found = read_nirfast(make(param="fluor\n" + row * make.nodes), 5)
    np.testing.assert_allclose([found.medium.musp, found.emission.musp / 2], 1)
    assert set(found.emission.mua) == {0.02} and found.emission.n == 1.4
    assert [found.properties[name][0] for name in ("muaf", "eta", "tau")] == [0.003, 0.1, 1e-9]


@pytest.mark.parametrize(
    "content",
    [
        "HbO\ndeoxyHb\nDye\n700 0.07 0.4 NaN\n704 0.09 0.3 1.5\n",
        "Wavelength (nm);HbO2 (1/mm/mM, base e);Hb;Dye;note\n704;0,09;0,3;1,5;ok\n700;0,07;0,4;;\n",
    ],
)
def test_spectra_may_have_gaps(save, content):
    table = read_extinction(save("a.excoef", content))
    assert table.at(704).tolist() == [0.09, 0.3, 1.5]
    np.testing.assert_allclose(table.of(["HbR", "HbO"], 701), [0.375, 0.075])
    with pytest.raises(InputError, match=r"no value for \['Dye'\] at 700"):
        table.of(["Dye"], 700)
    with pytest.warns(UnitWarning, match="base 10"):
        read_extinction(save("a.csv", "nm,HbO,Hb\n800,816,762\n"))


@pytest.mark.parametrize(
    "content",
    [
        "source det active amplitude\n1 1 1 0.5\n1 2 1 0.25\n",
        "source det amplitude\n1 1 0.5\n1 2 0.25\n",
        "source det active amplitude phase\n1 1 1 0.5\n1 2 1 0.25\n",
        "source det active phase amplitude\n1 1 1 0 0.5\n1 2 1 0 0.25\n",
        "source det w690\n1 1 1 0.5\n1 2 1 0.25\n",
        "xphase xamplitude flphase flamplitude\n0 0.5 0 1\n0 0.25 0 1\n",
        "0.5\n0.25\n",
    ],
)
def test_paa_amplitudes_in_any_layout(save, content):
    save("b.link", "1 2\n")
    assert read_measurements(save("b.paa", content)).at().tolist() == [[0.5, 0.25]]


def test_paa_fluorescence_columns(save):
    names = "source det active xphase xamplitude flphase flamplitude mmphase mmamplitude\n"
    path = save("f.paa", names + "1 1 1 90 2500 180 12 270 7\n")
    for signal, expected in {None: -2500j, "fluorescence": -12, "emission": 7j}.items():
        assert read_measurements(path, signal=signal).at()[0, 0] == pytest.approx(expected)
    with pytest.raises(InputError, match='signal="fluorescence"'):
        read_measurements(save("f.paa", "source det active flphase flamplitude\n1 1 1 0 2\n"))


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
