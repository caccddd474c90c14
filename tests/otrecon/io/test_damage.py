"""A good file, cut short or with a few bytes changed, gives a result or an InputError, and soon."""

import gzip
import json
import time
import warnings
from contextlib import suppress

import h5py
import meshio
import nibabel
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import otrecon as ot
from otrecon.io import hdf5
from otrecon.io.media import read_media
from otrecon.io.volumes import read_affine
from otrecon.study.plan import plan_study
from tests.otrecon.io import samples
from tests.otrecon.samples import SLAB_STUDY

LABELS = np.digitize(np.linalg.norm(np.indices((12,) * 3) - 5.5, axis=0), [2, 4, 5.5])[::-1]
ROWS = "1 1 1 2.5 40\n1 2 1 0.25 80\n2 1 0 1.5 30\n2 2 1 0.125 20\n"
POINT = {"label": "Nz", "position": [1.5, -84, 2]}
TEXTS = {
    "r.csv": "Run 2, in V\nsource,det,active,amplitude (mV),phase (deg)\n" + ROWS.replace(" ", ","),
    "r.paa": "source det active amplitude phase\n" + ROWS,
    "o.csv": "# in cm\nnum,name,type,x,y,z\n1,S1,source,4,0,1\n2,S2,source,0,4,2\n1,D1,det,1,1,1\n",
    "l.fcsv": "# CoordinateSystem = LPS\n# columns = id,x,y,z,label\n1,1,2,3,Nz,2,0\n2,4,5,6,Iz\n",
    "l.mrk.json": json.dumps({"markups": [{"coordinateSystem": "LPS", "controlPoints": [POINT]}]}),
    "e.csv": "# base 10\nnm,HbO (1/cm/mM),HbR (1/cm/mM)\n760,0.59,1.55\n850,1.06,0.69\n",
    "t.csv": "label,mua (1/cm),musp,unit,g,n\n1,0.17,7.4,1/cm,0.9,1.4\n2,0.1,9,1/cm,0.9,1.4\n",
    "sub-1_optodes.tsv": "name\tx\ty\tz\nS1\t1\t2\t3\nS2\t4\t5\t9\n",
    "sub-1_coordsystem.json": '{"NIRSCoordinateUnits": "cm", "NIRSCoordinateSystem": "LPS"}',
    "p.txt": "# x: left, y: back, z: up; in cm\nNz: 0 -8.4 -4\ns1: 1 2 3\nd1: 4 5 9\n",
    "a.txt": "-1.5 0 0 128\n0 0 1.25 -128\n0 -1 0 128\n0 0 0 1\n",
    "s.toml": SLAB_STUDY,
    "m.node": "1 0 0 0\n1 18 0 0\n1 18 12 0\n1 0 12 0\n",
    "m.elem": "1 2 3\n1 3 4\n",
    "m.param": "spec\nHbO\nS-Amplitude\nS-Power\n" + "0.01 1.2 1\n" * 4,
    "m.excoef": "HbO\nS-Amplitude\nS-Power\n760 0.135\n850 0.244\n",
    "m.region": "1\n1\n2\n2\n",
    "m.source": "fixed\nnum x y fwhm\n1 0 3 0\n2 0 9 0\n",
    "m.meas": "18 3\n18 9\n",
    "m.link": "source detector active\n1 1 1\n1 2 0\n2 1 1\n2 2 1\n",
    "t.msh": "MeshData 5.0\nNodeList 4 1\nB[0 0]R1\nB[18 0]R1\nB[18 12]R2\nB[0 12]R2\n"
    "ElementList 2\no 1 2 3\no 1 3 4\n[ParameterList]E\nSize 2\nData\n0.01 0.3 1.4\n0.02 0.3 1.4\n",
    "t.qm": "Dimension 2\nSourceList 1 external\n-2 4 1 0\nMeasurementList 1\n18 5\n"
    "LinkList\n1: 0\n",
    "headvol_dims.txt": "12 12 12\n",
    "refpts.txt": "1 2 3\n4 5 6\n",
    "refpts_labels.txt": "Nz\nIz\n",
    "refpts2vol.txt": "2 0 0 1\n0 2 0 1\n0 0 2 1\n0 0 0 1\n",
}
READERS = {
    "r.csv": ot.read_measurements,
    "r.paa": ot.read_measurements,
    "o.csv": lambda path: ot.read_optodes(path, kind="source"),
    "l.fcsv": ot.read_landmarks,
    "l.mrk.json": ot.read_landmarks,
    "e.csv": ot.read_extinction,
    "t.csv": lambda path: read_media(path, None, 1.4),
    "sub-1_coordsystem.json": lambda path: ot.read_optodes(path.with_name("sub-1_optodes.tsv")),
    "p.txt": ot.read_landmarks,
    "a.txt": read_affine,
    "s.toml": plan_study,
    "t.msh": lambda path: ot.read_mesh(path, 9),
    "t.qm": lambda path: ot.read_mesh(path.with_suffix(".msh"), 9),
    "a.snirf": ot.read_recording,
    "b.snirf": ot.read_measurements,
    "a.nirs": ot.read_recording,
    "b.nirs": ot.read_recording,
    "a.npz": ot.load,
}
READERS |= {name: lambda path: ot.read_nirfast(path, 9) for name in TEXTS if name.startswith("m.")}
READERS |= dict.fromkeys(["v.nii", "v.nii.gz", "v.mgz", "v.npy", "v.mat"], ot.read_anatomy)
READERS |= dict.fromkeys(
    ["headvol.vox.gz", "headvol_dims.txt", "refpts.txt", "refpts2vol.txt"],
    lambda path: ot.read_anatomy(path.parent),
)

place = st.floats(0, 1, exclude_max=True)
# Bytes that mean something in text are likelier to get past the first check.
byte = st.integers(0, 255) | st.sampled_from(list(b'0199-.,e \n"#'))
damage = place | st.lists(st.tuples(place, byte), min_size=1, max_size=3)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A good file for every reader."""
    folder = tmp_path_factory.mktemp("good")
    for name, text in TEXTS.items():
        (folder / name).write_text(text)
    short = {"data1/time": samples.TIMES[:4], "data1/dataTimeSeries": 1 + samples.density()[:4]}
    for name in ("a.snirf", "b.snirf"):
        samples.write_snirf(folder / name, short)
    savemat(folder / "a.nirs", samples.homer_variables(), appendmat=False, do_compression=True)
    brief = {name: value[:4] for name, value in samples.homer_variables().items() if name != "SD"}
    savemat(folder / "b.nirs", samples.homer_variables() | brief, appendmat=False)
    ot.save(folder / "a.npz", ot.Mesh.disc(5, 3))
    volume = LABELS.astype(np.uint8)
    for name in ("v.nii", "v.nii.gz", "v.mgz"):
        nibabel.save(nibabel.Nifti1Image(volume, np.eye(4)), folder / name)
    np.save(folder / "v.npy", volume)
    savemat(folder / "v.mat", {"head": volume}, do_compression=True)
    (folder / "headvol.vox.gz").write_bytes(gzip.compress(volume.tobytes("F"), mtime=0))
    return folder


def spoilt(content, harm):
    if isinstance(harm, float):
        return content[: int(harm * len(content))]
    changed = bytearray(content)
    for share, value in harm:
        changed[int(share * len(content))] = value
    return bytes(changed)


@pytest.mark.parametrize("name", READERS)
def test_damage_gives_a_result_or_a_message(folder, name):
    path = folder / name
    good = path.read_bytes()
    READERS[name](path)

    @settings(derandomize=True, deadline=None, max_examples=40, database=None)
    @given(damage)
    def attempt(harm):
        path.write_bytes(spoilt(good, harm))
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"), suppress(ot.InputError):
            READERS[name](path)
        assert time.process_time() - start < 5

    try:
        attempt()
    finally:
        path.write_bytes(good)


def test_an_unknown_type_in_a_matlab_file_does_not_crash_the_interpreter(folder, tmp_path):
    content = bytearray((folder / "b.nirs").read_bytes())
    doubles = bytes([9, 0, 0, 0])
    content[content.index(doubles, 128)] = 99
    (tmp_path / "c.nirs").write_bytes(content)
    with pytest.raises(ot.InputError, match=r"damaged.*type 99"):
        ot.read_recording(tmp_path / "c.nirs")


@pytest.mark.parametrize(
    "landmark, offset, value",
    [
        pytest.param(b"GCOL", 24, 57, id="the size of a string in its heap"),
        pytest.param(b"GCOL", 8, 233, id="the size of the heap"),
        pytest.param(b"\x19\x01\x01\x00", 1, 8, id="the type"),
        pytest.param(None, 3, 9, id="the length"),
    ],
)
def test_a_damaged_string_does_not_crash_or_hang_hdf5(tmp_path, landmark, offset, value):
    path = samples.write_snirf(tmp_path / "a.snirf")
    content = bytearray(path.read_bytes())
    with h5py.File(path) as file:
        start = file["nirs/metaDataTags/LengthUnit"].id.get_offset()
    content[offset + (content.index(landmark) if landmark else start)] = value
    path.write_bytes(content)
    with pytest.raises(ot.InputError, match="Unit is damaged"):
        ot.read_recording(path)


@pytest.mark.parametrize("options", [{}, {"userblock_size": 512}, {"libver": "latest"}])
def test_whole_strings_are_read_however_they_were_written(tmp_path, options):
    labels = ["", *(f"{k}{'µ' * (k % 9)}" for k in range(3000)), "x" * 70_000]
    with h5py.File(tmp_path / "a.h5", "w", **options) as file:
        file["labels"] = ["earlier"] * len(labels)
        file["labels"][:] = labels
        file.create_dataset("chunked", data=labels, chunks=(50,))
        file.create_dataset("sparse", (2,), h5py.string_dtype())[1] = "b"
    with h5py.File(tmp_path / "a.h5") as file:
        assert hdf5.flat(file, "labels") == hdf5.flat(file, "chunked") == labels
        assert hdf5.flat(file, "sparse") == ["", "b"]


@pytest.mark.parametrize("name", ["v.nii.gz", "v.mgz", "v.mat", "headvol.vox.gz"])
def test_no_flipped_bit_gets_past_a_checksum(folder, name):
    path = folder / name
    good = path.read_bytes()
    refused = 0
    try:
        for k in range(len(good) // 2, len(good)):
            path.write_bytes(good[:k] + bytes([good[k] ^ 1 << k % 8]) + good[k + 1 :])
            try:
                np.testing.assert_array_equal(ot.read_anatomy(path).labels, LABELS)
            except ot.InputError:
                refused += 1
    finally:
        path.write_bytes(good)
    assert refused > len(good) / 3


@pytest.mark.parametrize(
    "name, kind",
    [
        ("a.inp", "abaqus"),
        ("a.msh", "gmsh22"),
        ("a.msh", "ansys"),
        ("a.vtk", "vtk42"),
        ("a.su2", "su2"),
        ("a.dat", "tecplot"),
        ("a.mdpa", "mdpa"),
        ("a.ele", "tetgen"),
    ],
)
def test_a_mesh_that_stops_early_is_refused(tmp_path, name, kind):
    tower = np.concatenate([samples.LOWER + 4 * storey for storey in range(12)])
    nodes = np.concatenate([samples.NODES[:4] + 8 * floor * np.eye(3)[2] for floor in range(13)])
    path = tmp_path / name
    meshio.write(path, meshio.Mesh(nodes, [("tetra", tower)]), kind)
    assert ot.read_mesh(path, 8).mesh.volumes.sum() == pytest.approx(12 * 8**3)
    good = path.read_bytes()
    for share in (0.02, 0.4, 0.7, 0.9):
        size = int(share * len(good))
        for end in (size, good.rfind(b"\n", 0, size) + 1):
            path.write_bytes(good[:end])
            with warnings.catch_warnings(action="ignore"), pytest.raises(ot.InputError, match=name):
                ot.read_mesh(path, 8)
