"""Frames of anatomies, and regions and optodes of meshes, as their own programs mean them."""

import pickle

import meshio
import nibabel
import numpy as np
import pytest

import otrecon as ot
from tests.otrecon.io.samples import LOWER, NODES, UPPER, abaqus_text, gmsh_text

pytestmark = pytest.mark.filterwarnings("error")

BALL = (np.linalg.norm(np.indices((14,) * 3) - 6.5, axis=0) < 6).astype(np.uint8)
AFFINE = np.diag([2.0, 2, 2, 1])
TOAST = "MeshData 5.0\nNodeList 4 1\nB[0 0]\nB[18 0]\nB[18 12]\nB[0 12]\nElementList 2\n"
TOAST += "o 1 2 3\no 1 3 4\n"


def test_two_frames_that_disagree_on_left_and_right(tmp_path):
    image = nibabel.Nifti1Image(BALL, AFFINE)
    image.set_qform(AFFINE + np.eye(4, k=3), "scanner")
    nibabel.save(image, tmp_path / "a.nii")
    ot.read_anatomy(tmp_path / "a.nii")
    image.set_qform(AFFINE * [-1, 1, 1, 1], "scanner")
    nibabel.save(image, tmp_path / "a.nii")
    with pytest.warns(UserWarning, match="The sform is taken.*pass `affine`"):
        assert ot.read_anatomy(tmp_path / "a.nii").affine[0, 0] == 2
    ot.read_anatomy(tmp_path / "a.nii", affine=AFFINE)


def test_analyze_states_no_orientation(tmp_path):
    nibabel.save(nibabel.AnalyzeImage(BALL, AFFINE), tmp_path / "a.hdr")
    with pytest.warns(UserWarning, match="no orientation.*right to left"):
        ot.read_anatomy(tmp_path / "a.img")


def test_an_image_keeps_the_frames_code_and_gets_a_step_in_time(tmp_path):
    image = nibabel.Nifti1Image(BALL, AFFINE)
    image.set_sform(AFFINE, "mni")
    nibabel.save(image, tmp_path / "a.nii")
    head = pickle.loads(pickle.dumps(ot.read_anatomy(tmp_path / "a.nii")))
    mesh = head.mesh(6)
    values = np.ones((3, len(mesh.volumes)))
    ot.write_nifti(tmp_path / "b.nii", head, mesh, values, times=[-0.5, -0.25, 0])
    header = nibabel.load(tmp_path / "b.nii").header
    assert [header["sform_code"], header["qform_code"]] == [4, 4]
    assert header.get_zooms() == (2, 2, 2, 0.25) and header["toffset"] == -0.5
    assert header.get_xyzt_units() == ("mm", "sec")
    with pytest.raises(ot.InputError, match="even steps"):
        ot.write_nifti(tmp_path / "b.nii", head, mesh, values, times=[0, 0, 9])


def test_atlasviewers_voxels_take_their_size_from_the_landmarks_frame(tmp_path):
    (tmp_path / "headvol.vox").write_bytes(BALL.tobytes("F"))
    (tmp_path / "headvol_dims.txt").write_text("14 14 14\n")
    (tmp_path / "refpts.txt").write_text("0 0 0\n0 4 0\n")
    (tmp_path / "refpts_labels.txt").write_text("Cz\nNz\n")
    (tmp_path / "refpts2vol.txt").write_text("1.25 0 0 8\n0 1.25 0 8\n0 0 1.25 8\n0 0 0 1\n")
    head = ot.read_anatomy(tmp_path)
    np.testing.assert_allclose(head.voxel, 0.8)
    np.testing.assert_allclose(head.landmarks["Nz"], (0, 4, 0), atol=1e-12)
    np.testing.assert_allclose(head.affine @ (7, 7, 7, 1), (0, 0, 0, 1), atol=1e-12)


def layers(found):
    """The regions of the lower cube and of the upper one."""
    upper = found.mesh.centers[:, 2] > 8
    return [*set(found.regions[~upper]), *set(found.regions[upper])]


def test_gmsh_without_physical_groups_has_geometrical_ones(save):
    found = ot.read_mesh(save("g.msh", gmsh_text((0, 3, LOWER), (0, 5, UPPER))), 4)
    assert layers(found) == [3, 5]


def test_an_element_in_two_groups_counts_once_and_for_the_smaller(save):
    text = gmsh_text((1, 1, LOWER), (1, 2, UPPER), (7, 2, UPPER))
    text = text.replace("$Nodes", '$PhysicalNames\n1\n3 7 "lid"\n$EndPhysicalNames\n$Nodes')
    with pytest.warns(UserWarning, match="overlap, in 6 elements"):
        found = ot.read_mesh(save("g.msh", text), 4)
    assert found.mesh.volumes.sum() == pytest.approx(2 * 8**3)
    assert layers(found) == [1, 7] and found.region_names == {7: "lid"}


@pytest.mark.parametrize("names, labels", [(("skin", "fat"), [1, 2]), (("Set4", "Set2"), [4, 2])])
def test_abaqus_element_sets_are_regions(save, names, labels):
    found = ot.read_mesh(save("sets.inp", abaqus_text(**{names[0]: LOWER, names[1]: UPPER})), 4)
    assert layers(found) == labels
    assert found.region_names == dict(zip(labels, names, strict=True))


def test_toasts_word_in_another_format(tmp_path):
    meshio.write(tmp_path / "NodeList.xdmf", meshio.Mesh(NODES, [("tetra", np.r_[LOWER, UPPER])]))
    assert ot.read_mesh(tmp_path / "NodeList.xdmf", 4).mesh.volumes.sum() == pytest.approx(1024)


@pytest.mark.parametrize(
    "sources",
    ["1 fixed\n0 4 0", "1 fixed\n0 4 -1 0", "1 external\n-30 -26 1 1", "1 external\n-3 1 0 2 2 0"],
)
def test_toasts_optodes_may_have_a_z_or_a_normal(save, sources):
    qm = save("flat.qm", f"QM file\nDimension 2\nSourceList {sources}\nMeasurementList 1\n18 5\n")
    found = ot.read_mesh(save("flat.msh", TOAST), 6, qm=qm)
    np.testing.assert_allclose(found.probe.sources, [(0, 4)], atol=1e-9)


@pytest.fixture
def nirfast(tmp_path):
    def read(**changes):
        files = {
            "node": "1 0 0 0\n1 18 0 0\n1 18 12 0\n1 0 12 0\n",
            "elem": "1 2 3\n1 3 4\n",
            "source": "0 3\n0 9\n",
            "meas": "18 3\n18 9\n",
        }
        for suffix, content in (files | changes).items():
            (tmp_path / f"m.{suffix}").write_text(content)
        return ot.read_nirfast(tmp_path / "m", 6)

    return read


@pytest.mark.parametrize(
    "link",
    [
        "source detector active\n1 2 1\n1 0 0\n2 1 1\n2 2 1\n",
        "source,detector,active\n1,1,FALSE\n1,2,TRUE\n2,1,TRUE\n2,2,TRUE\n2,2,TRUE\n",
        "active,note,detector,source\n1,new,2,1\n1,,1,2\n1,,2,2\n",
    ],
)
def test_links_as_nirfast_and_spreadsheets_save_them(nirfast, link):
    assert nirfast(link=link).active.tolist() == [[False, True], [True, True]]


def test_eight_columns_are_fluorescence_and_another_unit_is_refused(nirfast):
    found = nirfast(param="0.01 0.33 1.4 0.03 0.32 0.002 0.1 1e-9\n" * 4)
    np.testing.assert_allclose(found.emission.mua, 0.03)
    with pytest.raises(ot.InputError, match="'1/cm', but this format is in 1/mm"):
        nirfast(param="% units: 1/cm\n" + "0.1 0.033 1.4\n" * 4)


def test_the_unit_in_the_name_of_a_field(tmp_path):
    fields = {"MUA (1/cm)": np.full(12, 0.2), "musp_per_cm": np.full(12, 9.0)}
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(NODES, [("tetra", LOWER)], fields))
    medium = ot.read_mesh(tmp_path / "a.vtu", 4).medium
    assert medium.mua == pytest.approx(0.02) and medium.musp == pytest.approx(0.9)
    meshio.write(
        tmp_path / "a.vtu", meshio.Mesh(NODES, [("tetra", LOWER)], {"mua (1/ft)": np.ones(12)})
    )
    with pytest.warns(ot.UnitWarning, match="1/ft"):
        assert ot.read_mesh(tmp_path / "a.vtu", 4).medium is None


def test_the_unit_in_a_meshs_comment(save):
    body = abaqus_text(whole=np.r_[LOWER, UPPER])
    with pytest.warns(ot.UnitWarning, match="'Units: N, cm', and is brought to mm"):
        found = ot.read_mesh(save("cm.inp", f"** Units: N, cm, s\n{body}"), 40)
    assert found.mesh.volumes.sum() == pytest.approx(2 * 80**3)
    found = ot.read_mesh(save("mm.inp", f"** unit cubes, in a job named m\n{body}"), 4)
    assert found.mesh.volumes.sum() == pytest.approx(2 * 8**3)
