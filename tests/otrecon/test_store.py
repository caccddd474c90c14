from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import otrecon as ot
from otrecon.io.archive import read_archive, write_archive
from otrecon.io.codec import RECORDS
from tests.otrecon.samples import result_of

# Written by the releases. Never write them again: add files for each new format.
STORED = Path(__file__).parent / "data"
FORMAT_1 = STORED / "result-format-1.npz"
seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)


def full_result():
    mesh = ot.Mesh([(0, 0), (2, 0), (4, 0), (0, 3), (2, 3), (4, 3)], [(0, 1, 4, 3), (1, 2, 5, 4)])
    medium = ot.Medium([0.01, 0.03], 10, g=0.9, n=1.4)
    return result_of(
        mesh,
        medium,
        probe=ot.Probe([(0, 1)], [(4, 1), (4, 2)], width=0.5, light="collimated"),
        roi=np.array([False, True]),
        beta=2.5,
        settings={"noise": 0.01, "unknowns": ["mua"], "bounds": {"mua": [None, np.inf]}},
        media=(medium,),
        parameters={"Hb/O₂": np.array([1.0, 2.0])},
        std={"Hb/O₂": np.array([0.0, 0.5])},
        residual=np.array([[0.01 - 0.02j, np.nan]]),
        noise=0.011,
        phase_noise=0.5,
        source_gains=np.array([2j]),
        detector_gains=np.array([1, 3 + 0j]),
        state={"x": np.array([1.1])},
    )


def result_of_format_2():
    return replace(
        full_result(),
        sensitivity=np.array([0.25, 0.75]),
        source_shifts=np.array([[0, 0.5]]),
        detector_shifts=np.array([[0, -0.5], [0, 0.25]]),
        emission=np.array([0, 0.002]),
        pair_gains=np.array([[2.0, 3.0]]),
        delays_ns=np.array([[0.125, -0.25]]),
    )


def series_of_format_2():
    result = result_of_format_2()
    shared = "mesh probe initial roi sensitivity beta noise phase_noise message settings"
    return ot.Series(
        change={"HbO": np.array([[0, 1e-3], [np.nan, np.nan], [0, -2e-3]])},
        times=np.array([0, 0.5, 1]),
        misfit=np.array([1.0, np.nan, 0.75]),
        **{name: getattr(result, name) for name in shared.split()},
    )


def assert_same(got, wanted):
    assert type(got) is type(wanted)
    if is_dataclass(wanted):
        assert_same(vars(got), vars(wanted))
    elif isinstance(wanted, dict):
        assert got.keys() == wanted.keys()
        for key in wanted:
            assert_same(got[key], wanted[key])
    elif isinstance(wanted, list | tuple):
        for pair in zip(got, wanted, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(got, wanted, strict=True)


def test_a_file_of_the_first_release_still_opens():
    assert_same(ot.load(FORMAT_1), full_result())
    assert {"python", "numpy", "jax"} <= set(ot.archive_versions(FORMAT_1))


def test_files_of_the_second_release_still_open():
    assert_same(ot.load(STORED / "result-format-2.npz"), result_of_format_2())
    assert_same(ot.load(STORED / "series-format-2.npz"), series_of_format_2())


@pytest.mark.parametrize("tag", ["result", "series", "fits", "chromophores", "point-spread"])
def test_the_format_names_every_field(tag):
    kind, names = RECORDS[tag]
    assert sorted(names) == sorted(field.name for field in fields(kind))


leaves = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.complex_numbers(),
    st.text(),
    arrays(st.sampled_from(["?", "i4", "f4", "f8", "c16"]), array_shapes(min_dims=0, min_side=0)),
)
keys = st.text() | st.sampled_from(["array", "dict", "../x", "a.b", "_"])
trees = st.recursive(
    leaves,
    lambda item: st.lists(item) | st.tuples(item, item) | st.dictionaries(keys, item),
    max_leaves=8,
)


@seeded
@given(st.dictionaries(keys, trees, max_size=4), st.integers(0, 999), st.booleans())
def test_any_result_comes_back_bit_for_bit(tmp_path_factory, content, seed, flat):
    rng = np.random.default_rng(seed)
    mesh = ot.Mesh.rectangle((3, 2), 1, distortion="random", seed=seed)
    mesh = mesh if flat else ot.Mesh.slab(rng.random(7).cumsum())
    medium = ot.Medium(*rng.random((3, 6)), n=1 + rng.random())
    result = result_of(mesh, medium, settings=content, roi=rng.random(6) < 0.5)
    path = tmp_path_factory.mktemp("store") / "result.npz"
    ot.save(path, result)
    assert_same(ot.load(path), result)


@seeded
@given(st.integers(0, FORMAT_1.stat().st_size - 1), st.booleans())
def test_a_cut_or_damaged_file_never_gives_other_numbers(tmp_path_factory, place, cut):
    whole = FORMAT_1.read_bytes()
    path = tmp_path_factory.mktemp("store") / "result.npz"
    rest = b"" if cut else bytes([whole[place] ^ 0x10]) + whole[place + 1 :]
    path.write_bytes(whole[:place] + rest)
    try:
        loaded = ot.load(path)
    except ot.InputError as error:
        assert str(path) in str(error)
    else:
        assert not cut
        assert_same(loaded, full_result())


@pytest.mark.parametrize("part", ["mesh", "probe", "medium", "residual"])
def test_the_parts_can_be_saved_alone(tmp_path, part):
    ot.save(tmp_path / "part.npz", wanted := getattr(full_result(), part))
    assert_same(ot.load(tmp_path / "part.npz"), wanted)


@pytest.mark.parametrize("bad", [replace(full_result(), settings={"f": print}), "text"])
def test_a_failed_save_leaves_the_earlier_file(tmp_path, bad):
    ot.save(path := tmp_path / "result.npz", full_result())
    with pytest.raises(ot.InputError):
        ot.save(path, bad)
    assert_same(ot.load(path), full_result())
    assert list(tmp_path.iterdir()) == [path]


def test_a_field_of_a_later_release_is_not_dropped_in_silence(tmp_path):
    kind, header, stored = read_archive(FORMAT_1)
    header["result"]["depth"] = 3
    write_archive(tmp_path / "later.npz", kind, header, stored)
    with pytest.raises(ot.InputError, match="upgrade"):
        ot.load(tmp_path / "later.npz")


def test_a_crashed_run_resumes_from_its_checkpoint_to_the_same_image(tmp_path):
    phantom = ot.phantoms.slab()
    mesh, fine = phantom.mesh(2), phantom.mesh(1)
    model = ot.Model(mesh, phantom.probe(), directions=4)
    data = ot.add_noise(model.replace(mesh=fine)(phantom.medium(fine)), 0.001, seed=0)
    problem = (model, data, phantom.background(mesh))
    options = {"noise": 0.001, "beta": 1, "regularizer": "tikhonov", "tolerance": 1e-9}
    keep = ot.checkpoint(tmp_path / "each.npz", seconds=0)
    seldom = ot.checkpoint(tmp_path / "seldom.npz", seconds=1000)

    def crash(result):
        keep(result), seldom(result)
        if result.iterations == 2:
            raise SystemExit

    with pytest.raises(SystemExit):
        ot.reconstruct(*problem, callback=crash, **options)
    assert ot.load(tmp_path / "seldom.npz").iterations == 1
    saved = ot.load(tmp_path / "each.npz")
    resumed = ot.reconstruct(*problem, resume=saved, **options)
    assert resumed.iterations > saved.iterations == 2
    np.testing.assert_array_equal(resumed.history["seconds"][:3], saved.history["seconds"])
    straight = ot.reconstruct(*problem, **options)
    np.testing.assert_allclose(resumed.medium.mua, straight.medium.mua, rtol=1e-6)
