"""What a typed table states is honoured wherever it stands, and its rows go by their names."""

import json

import numpy as np
import pytest

import otrecon as ot
from otrecon.io.media import read_media

pytestmark = pytest.mark.filterwarnings("error")

BLOOD = np.array([0.135, 0.357])  # HbO and HbR at 760 nm, per mm and mM, to the base e
LEFT_EAR = [-72, 5, -30]


@pytest.mark.parametrize(
    "content, millimetres",
    [
        ("x (in),y (in)\n1,2\n", 25.4),
        ('x ("),y (")\n1,2\n', 25.4),
        ("X_INCHES;Y_INCHES\n1;2\n", 25.4),
        ("x in cm,y in cm\n1,2\n", 10),
        ("x (cm),y (cm)\ncm,cm\n1,2\n", 10),
        ("x,y,length unit\n1,2,m\n", 1000),
        ("x;y (cm)\n1,0 cm;2cm\n", 10),
        ("x,x unit,y,y unit\n1,cm,2,cm\n", 10),
        ("Optodes in centimetres\n\nx,y\n1,2\n", 10),
        ("Cap B (cm),\nx,y\n1,2\n", 10),
        ("x,y\n1,2\n# units: m\n", 1000),
        ("x,y,(cm)\n1,2\n", 10),
        ("cm,cm\nx,y\n1,2\n", 10),
        ("# in inches\n1 2\n", 25.4),
        ("# x and y in cm\n1 2\n", 10),
        ("Fibres of the ring,\n,\n1,2\n", 1),
        ("A phantom 8 cm across, in the lab\nx,y\n1,2\n", 1),
        ("Head circumference (cm): 56\nx,y\n1,2\n", 1),
        ("```csv\nx,y\n-,-\n1,2\n```\n", 1),
    ],
)
def test_a_unit_of_length_wherever_it_stands(save, content, millimetres):
    found = ot.read_optodes(save("o.csv", content))
    np.testing.assert_allclose(found, [[millimetres, 2 * millimetres]])


@pytest.mark.parametrize(
    "content, named",
    [
        ("x (ft),y (ft)\n1,2\n", "ft"),
        ("x (%),y (%)\n1,2\n", "%"),
        ("# positions in voxels\nx,y\n1,2\n", "voxels"),
        ("# in cm\n# in inches\nx,y\n1,2\n", "'cm' and 'inches'"),
        ("x,y,unit\n1,2,cubit\n", "cubit"),
        ("x (mm),y (mm)\n1 cm,2 cm\n", "1 cm"),
        ("x,y\n1 cm,2 cm\n3,4\n", "1 cm"),
        ("x (mm),y (mm),unit\n1,2,cm\n", "cm.*heads x"),
    ],
)
def test_a_unit_that_cannot_be_honoured_is_refused_by_name(save, content, named):
    with pytest.raises(ot.InputError, match=named):
        ot.read_optodes(save("o.csv", content))


@pytest.mark.parametrize(
    "content, named",
    [
        ("# converted from cm\nx,y\n1,2\n", "'cm'"),
        ("Measured in inches\nx (mm),y (mm)\n1,2\n", "'inches'"),
        ("x,y,depth (cm)\n1,2,3\n", "'depth"),
        ("# 1 unit = 1 cm\nx,y\n1,2\n", "'cm'"),
        ("x,y,core,core unit\n1,2,400,um\n", "'core unit'"),
        ("x,y,scale\n1,2,cm\n", "'scale'"),
    ],
)
def test_a_unit_that_is_passed_over_draws_a_warning(save, content, named):
    with pytest.warns(ot.UnitWarning, match=named):
        assert ot.read_optodes(save("o.csv", content)).tolist() == [[1, 2]]


@pytest.mark.parametrize(
    "content",
    [
        "# phases in radians\ns,d,amp,phase\n1,1,2,1\n",
        "s,d,amp,phase_rad,SNR\n1,1,2,1,40\n",
        "s,d,amp,phase,phase unit\n1,1,2,1,rad\n",
        "s (1-8),d,amp,phase,active (0/1)\n1,1,2 mV,57.29577951°,1\n1,2,N/A,0°,0\n",
        "s,d,amp,phase_rad,active\n1,1,7,1,0\n1,1,2,1,1\n",
        "s,d,amp,unit,phase,unit\n1,1,2,V,1,rad\n",
        "s,d,amp,phase (mrad),remark (by MM)\n1,1,2,1000,loose\n",
        "s,d,amp,phase_rad,active\n1,1,2,1,TRUE\n1,1,2,1,true\n1,2,5,1,FALSE\n",
    ],
)
def test_readings(save, content):
    found = ot.read_measurements(save("r.csv", content), shape=(1, 2)).at()
    np.testing.assert_allclose(found, [[2 * np.exp(-1j), np.nan]])


@pytest.mark.parametrize("unit", ["mV", "counts/s", "mW/mm2", "a.u.", "%", "photons"])
def test_any_linear_unit_of_amplitude_is_kept_as_it_is_written(save, unit):
    data = ot.read_measurements(save("r.csv", f"s,d,intensity [{unit}]\n1,1,2\n"))
    assert data.unit == unit and data.at().tolist() == [[2]]


def test_counts_come_in_millions_and_not_in_thousandths(save):
    data = ot.read_measurements(save("r.csv", "s,d,amp,unit\n1,1,2,Mcps\n1,2,300,k cps\n"))
    assert data.unit == "cps" and data.at().tolist() == [[2e6, 3e5]]


@pytest.mark.parametrize(
    "top, named",
    [
        ("s,d,amplitude (dBm)", r"unit of 'amplitude \(dBm\)' is not a linear"),
        ("# log10 of the intensity\ns,d,amp", "log10 of the intensity"),
        ("Readings on a log scale\ns,d,amp", "log scale"),
    ],
)
def test_logarithms_are_refused_by_name(save, top, named):
    with pytest.raises(ot.InputError, match=named):
        ot.read_measurements(save("r.csv", f"{top}\n1,1,2\n"))


@pytest.mark.parametrize(
    "title, mhz",
    [
        ("110 MHz", 110),
        ("# frequency_mhz = 110", 110),
        ("Modulation frequency: 0.11 GHz", 110),
        ("Sampling frequency: 40 MHz", None),
        ("With the 80 MHz laser", None),
    ],
)
def test_a_frequency_in_a_title(save, title, mhz):
    assert ot.read_measurements(save("r.csv", f"{title}\ns,d,amp\n1,1,2\n")).frequency_mhz == mhz


def test_blocks_under_wavelengths_of_their_own_are_not_merged_in_silence(save):
    with pytest.warns(UserWarning, match="wavelength as 760 and 850"):
        ot.read_measurements(save("r.csv", "s,d,amp\n# 760 nm\n1,1,2\n# 850 nm\n1,2,3\n"))


def test_an_index_is_no_chromophore(save):
    table = ot.read_extinction(save("e.csv", ",nm,HbO,HbR\n0,760,0.135,0.357\n"))
    assert table.names == ("HbO", "HbR")


@pytest.mark.parametrize(
    "rows, said",
    [
        ("760,0.586,1.549\n850,1.058,0.691\n", "per cm"),
        ("760,0.0586,0.1549\n850,0.1058,0.0691\n", "base 10"),
        ("760,0.357,0.135\n850,0.159,0.244\n", "each other's names"),
    ],
)
def test_bare_spectra_are_compared_with_those_of_blood(save, rows, said):
    with pytest.warns(UserWarning, match=said):
        ot.read_extinction(save("e.csv", f"nm,HbO,HbR\n{rows}"))


def test_what_a_title_says_of_the_readings(save):
    data = ot.read_measurements(save("r.csv", "Run 2 at 785 nm, 110 MHz\ns,d,amp\n1,1,2\n"))
    assert data.wavelengths.tolist() == [785] and data.frequency_mhz == 110
    with pytest.raises(ot.InputError, match="'dB'"):
        ot.read_measurements(save("r.csv", "# amplitudes in dB\ns,d,amp\n1,1,2\n"))
    with pytest.warns(UserWarning, match="'rejected' is ignored"):
        ot.read_measurements(save("r.csv", "s,d,amp,rejected\n1,1,2,1\n"))


@pytest.mark.parametrize(
    "content",
    [
        "source det active amplitude phase\n1 1 TRUE 2 90\n1 2 FALSE 3 90\n2 0 0 0 0\n",
        "phase,amplitude,note,active,det,source\n90,2,ok,1,1,1\n90,3,,0,2,1\n",
        "source\tdet\tactive\tamplitude\tphase\n1\t1\t1\t2\t90\n1\t2\t0\t\t\n",
        "# phase in rad\nsource det active amplitude phase\n1 1 1 2 1.570796327\n1 2 0 3 1\n",
    ],
)
def test_paa_files_that_were_edited(save, content):
    found = ot.read_measurements(save("r.paa", content)).at()
    np.testing.assert_allclose(found, [[-2j, np.nan]], atol=1e-8)


@pytest.mark.parametrize(
    "content",
    [
        "label,mua,musp,unit,refractive index (n)\n1,0.2,9,1/cm,1.33\n",
        "label,mua,musp,n\n,cm⁻¹,cm⁻¹,\n1,0.2,9,1.33\n",
        "Coefficients per cm\nlabel,mua,musp,n\n1,0.2,9,1.33\n1,0.2,9,1.33\n",
        "label,absorption μa (1/m),musp (mm^-1),n,tissue\n1,20,0.9,1.33,scalp\n",
    ],
)
def test_tissue_tables(save, content):
    medium = read_media(save("m.csv", content), None, 1.4)[1]
    assert [medium.mua, medium.musp, medium.n] == pytest.approx([0.02, 0.9, 1.33])


def test_doubtful_tissue_tables(save):
    with pytest.warns(UserWarning, match="'refractiv' is ignored"):
        read_media(save("m.csv", "label,mua,musp,refractiv\n1,0.02,1,1.33\n"), None, 1.4)
    with pytest.raises(ot.InputError, match=r"line 3.*label 1"):
        read_media(save("m.csv", "label,mua,musp\n1,0.02,1\n1,0.03,1\n"), None, 1.4)


def spectra(save, top, scale):
    oxy, deoxy = scale * BLOOD
    return save("e.csv", f"{top}\n760,{oxy:.9g},{deoxy:.9g}\n")


@pytest.mark.parametrize(
    "top, scale, unit",
    [
        ("nm,HbO (1/cm/mM; base e),HbR (1/cm/mM; base e)", 10, "mM"),
        ("nm,HbO [cm-1 M-1] log10,HbR [cm-1 M-1] log10", 1e4 / np.log(10), "M"),
        ("nm,HbO 1/(mm µM) ln,HbR 1/(mm µM) ln", 1e-3, "µM"),
        ("NM,HBO (1/CM/MM BASE E),HBR (1/CM/MM BASE E)", 10, "mM"),
        ("nm,hbo_per_mm_per_mm_ln,hbr_per_mm_per_mm_ln", 1, "mM"),
        ("# decadic\nlambda,HbO2,Hb\nnm,cm-1/M,cm-1/M", 1e4 / np.log(10), "M"),
        ("Molar extinction in L/(mol cm) to base 10\nnm,HbO,HbR", 1e4 / np.log(10), "M"),
        ("# per cm and micromolar; natural logarithm\nnm,HbO (Prahl),HbR", 1e-2, "µM"),
    ],
)
def test_spectra_keep_their_concentration_and_lose_length_and_base(save, top, scale, unit):
    table = ot.read_extinction(spectra(save, top, scale))
    assert set(table.concentration_units.values()) == {unit}
    own = {"M": 1e3, "mM": 1, "µM": 1e-3}[unit]
    np.testing.assert_allclose(table.at(760), own * BLOOD)
    np.testing.assert_allclose(table.of(["HbO", "HbR"], 760, per="uM"), 1e-3 * BLOOD)


def test_a_spectrum_with_a_unit_and_no_base_says_which_is_taken(save):
    path = spectra(save, "nm,HbO (1/cm/mM),HbR (1/cm/mM)", 10)
    with pytest.warns(ot.UnitWarning, match="base e is taken.*extinction_base=10"):
        np.testing.assert_allclose(ot.read_extinction(path).at(760), BLOOD)
    decadic = ot.read_extinction(path, extinction_base=10)
    np.testing.assert_allclose(decadic.at(760), np.log(10) * BLOOD)


def test_a_spectrums_unit_and_base_in_columns_of_their_own(save):
    content = "# wavelengths in µm\nwavelength,dye (ox),dye (red),unit,base\n0.76,1,2,1/cm/M,10\n"
    table = ot.read_extinction(save("e.csv", content))
    np.testing.assert_allclose(table.of(["dye (red)"], 760, per="M"), 0.2 * np.log(10))


@pytest.mark.parametrize("scale", [1e-3, 10])
def test_haemoglobin_of_an_unlikely_size_draws_a_warning(save, scale):
    with pytest.warns(ot.UnitWarning, match="haemoglobin has about 0.2"):
        ot.read_extinction(spectra(save, "nm,HbO,HbR", scale))


@pytest.mark.parametrize(
    "top, named",
    [
        ("nm,HbO (cm2/mol),HbR", "cm2/mol"),
        ("nm,HbO (1e-3/cm/mM),HbR", "1e-3"),
        ("nm,HbO (1/in/mM),HbR", "1/in"),
        ("nm,HbO,oxyHb", "two spectra of one"),
    ],
)
def test_spectra_that_are_refused(save, top, named):
    with pytest.raises(ot.InputError, match=named):
        ot.read_extinction(spectra(save, top, 1))


def test_a_spectrum_by_mass_gives_no_micromolar(save):
    table = ot.read_extinction(save("e.csv", "nm,ICG (1/cm per mg/L; base e)\n760,2\n760,2\n"))
    assert table.at(760).tolist() == [0.2]
    with pytest.raises(ot.InputError, match="mg/L"):
        table.of(["ICG"], 760, per="µM")


FCSV = "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"


def markups(**stated):
    point = {"label": "LPA", "position": [7.2, -0.5, -3]}
    return json.dumps({"markups": [{"controlPoints": [point], "coordinateUnits": "cm", **stated}]})


@pytest.mark.parametrize(
    "name, content",
    [
        ("a.fcsv", f"# CoordinateSystem = LPS\n{FCSV}1,72,-5,-30,0,0,0,1,1,1,0,LPA,,,2,0\n"),
        ("a.fcsv", f"# CoordinateSystem = 1\n{FCSV}node_0,72,-5,-30,0,0,0,1,1,1,0,LPA,,\n"),
        ("a.fcsv", f"# CoordinateSystem = 0\n{FCSV}node_0,-72,5,-30,0,0,0,1,1,1,0,LPA,,\n"),
        ("a.mrk.json", markups(coordinateSystem="LPS")),
        ("a.csv", "label,l,p,s,defined,selected\nLPA,72,-5,-30,1,1\n"),
        ("a.csv", "name,x,y,z,frame\nLPA,72,-5,-30,lps\n"),
        ("a.txt", "# coordinate system: DICOM\nLPA 72 -5 -30\n"),
        ("a.txt", "# space: left-posterior-superior\nLPA 72 -5 -30\n"),
        ("a.txt", "# x points to the front, y: left, z runs from bottom to up\nLPA 5 72 -30\n"),
        ("a.txt", "# x: left-right, y: anterior-posterior, z: up\nLPA -72 5 -30\n"),
        ("a.txt", "# over the left posterior superior temporal gyrus\nLPA -72 5 -30\n"),
        ("a.txt", "# orientation: ALS\nLPA 5 72 -30\n"),
        ("a.csv", "name,x,y,z\nLPA,-72,5,-30\nleft ear,-72,5,-30\n"),
    ],
)
def test_landmarks_come_in_ras(save, name, content):
    found = ot.read_landmarks(save(name, content))
    assert list(found) == ["LPA"]
    np.testing.assert_allclose(found["LPA"], LEFT_EAR)


def test_the_frame_of_a_bids_table_stands_beside_it(save):
    stated = {"NIRSCoordinateUnits": "cm", "NIRSCoordinateSystem": "Other"}
    stated["NIRSCoordinateSystemDescription"] = "LPS orientation, between the ears"
    save("sub-7_coordsystem.json", json.dumps(stated))
    table = save("sub-7_optodes.tsv", "name\tx\ty\tz\nLPA\t7.2\t-0.5\t-3\n")
    np.testing.assert_allclose(ot.read_landmarks(table)["LPA"], LEFT_EAR)


def test_landmarks_in_doubt(save):
    with pytest.warns(ot.UnitWarning, match="x points to the nose"):
        ot.read_landmarks(save("a.txt", "# coordinate system: CTF\nLPA 0 72 0\n"))
    row = "1,-72,5,-30,0,0,0,1,1,1,0,LPA,,\n"
    with pytest.warns(ot.UnitWarning, match="RAS is taken"):
        assert ot.read_landmarks(save("a.fcsv", FCSV + row))["LPA"].tolist() == LEFT_EAR
    with pytest.warns(ot.UnitWarning, match="LPS is taken"):
        np.testing.assert_allclose(ot.read_landmarks(save("a.json", markups()))["LPA"], LEFT_EAR)
    unplaced = f"# CoordinateSystem = RAS\n{FCSV}{row}2,0,0,0,0,0,0,1,1,1,0,Cz,,,0,0\n"
    with pytest.warns(UserWarning, match=r"\['Cz'\] have no position"):
        assert list(ot.read_landmarks(save("a.fcsv", unplaced))) == ["LPA"]
    with pytest.raises(ot.InputError, match="IJK"):
        ot.read_landmarks(save("a.fcsv", f"# CoordinateSystem = 2\n{FCSV}{row}"))
    with pytest.raises(ot.InputError, match=r"line 3.*nasion"):
        ot.read_landmarks(save("a.csv", "name,x,y,z\nNz,0,80,0\nnasion,0,82,0\n"))


@pytest.mark.parametrize(
    "rows",
    [
        "optode,x,y\n2,0,9\n1,7,0\n",
        "name,x,y\n02,0,9\n01,7,0\n",
        "#,x,y\n2,0,9\n1,7,0\n",
        "name,label,x,y\nS2,top,0,9\nS1,side,7,0\n",
        "source,x,y\n2,0,9\n1,7,0\n",
        "detector no.,x,y\nD2,0,9\nD1,7,0\n",
        "fibre,x,y\nFibre 2,0,9\nFibre 1,7,0\n",
        "index,name,x,y\n0,S2,0,9\n1,S1,7,0\n",
        "name,x,y\nS201,0,9\nS101,7,0\n",
        "name,x,y\nS1,7,0\nS2,0,9\nS2,0,9\n",
        "num,x,y\n2,0,9\n1,7,0\n2,0,9\n",
        "location,source,x,y\nleft,digitiser,7,0\nleft,digitiser,0,9\n",
    ],
)
def test_optodes_go_by_their_numbers(save, rows):
    assert ot.read_optodes(save("o.csv", rows)).tolist() == [[7, 0], [0, 9]]


@pytest.mark.parametrize(
    "rows, said",
    [
        ("channel,x,y\n2,0,9\n1,7,0\n", "'channel' is ignored"),
        ("name,x,y\nA2,0,9\nA1,7,0\n", "A2 first"),
        ("# LPS-treated mouse\nx,y\n0,9\n7,0\n", "LPS, which is not applied"),
    ],
)
def test_what_may_be_an_order_or_a_frame_draws_a_warning(save, rows, said):
    with pytest.warns(UserWarning, match=said):
        assert ot.read_optodes(save("o.csv", rows)).tolist() == [[0, 9], [7, 0]]


@pytest.mark.parametrize("name", ["S2", "Fp2", "B"])
def test_an_optode_in_two_places_is_refused(save, name):
    with pytest.raises(ot.InputError, match=f"line 4.*{name} is on line 3"):
        ot.read_optodes(save("o.csv", f"name,x,y\nS1,7,0\n{name},0,9\n{name},1,9\n"))


def test_plain_numbers_may_run_on_through_both_kinds(save):
    rows = "name,type,x,y\n1,source,5,5\n3,detector,0,9\n2,detector,7,0\n"
    assert ot.read_optodes(save("o.csv", rows), kind="detector").tolist() == [[7, 0], [0, 9]]


def test_optodes_by_a_recordings_labels(save):
    path = save("o.csv", "name,x,y\nS1,1,0\nS2,n/a,n/a\nS3,3,0\n")
    assert ot.read_optodes(path, labels=["Source 3", "S1"])[:, 0].tolist() == [3, 1]
    with pytest.warns(UserWarning, match=r"lacks the numbers \[2\]"):
        assert ot.read_optodes(path)[[0, 2], 0].tolist() == [1, 3]
    with pytest.raises(ot.InputError, match=r"labels \['S4'\]"):
        ot.read_optodes(path, labels=["S1", "S4"])
    with pytest.warns(UserWarning, match="first is taken to be S2"):
        ot.read_optodes(save("o.csv", "x,y\n1,0\n2,0\n"), labels=["S2", "S1"])
