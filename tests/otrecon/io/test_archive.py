import io
import json
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from forward.support.errors import InputError
from otrecon.io.archive import FORMAT, archive_versions, atomic_write, read_archive, write_archive

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)
plain = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)
shapes = arrays.array_shapes(min_dims=0, min_side=0, max_side=3)
dtypes = st.sampled_from(["?", "i4", "u1", "f4", ">f8", "c16", "U3"])


@seeded
@given(plain, st.dictionaries(st.text("abμ/._ "), arrays.arrays(dtypes, shapes), max_size=3))
def test_round_trip(save, value, fields):
    path = save("round.otr", b"")
    write_archive(path, "thing", {"value": value}, fields)
    kind, header, found = read_archive(path)
    assert (kind, header, list(found)) == ("thing", {"value": value}, list(fields))
    for name, array in fields.items():
        np.testing.assert_array_equal(found[name], array, strict=True)


@pytest.mark.slow
def test_every_cut_raises_and_no_flipped_byte_changes_the_content(tmp_path):
    path = tmp_path / "a.otr"
    write_archive(path, "thing", {"k": 1}, {"x": np.arange(5.0)})
    whole = path.read_bytes()
    for k in range(len(whole)):
        path.write_bytes(whole[:k])
        with pytest.raises(InputError, match="truncated"):
            read_archive(path)
        path.write_bytes(whole[:k] + bytes([whole[k] ^ 0x11]) + whole[k + 1 :])
        try:
            kind, header, found = read_archive(path)
        except InputError:
            continue
        assert (kind, header, found["x"].tolist()) == ("thing", {"k": 1}, [0, 1, 2, 3, 4])


def by_hand(path, number, array):
    """Format 1, spelled out: later releases must go on reading exactly this."""
    index = {"format": number, "kind": "k", "versions": {}, "header": {"a": 1}, "arrays": ["x"]}
    np.save(member := io.BytesIO(), array)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("otrecon.json", json.dumps(index))
        archive.writestr("x.npy", member.getvalue())
    return path


def test_formats(tmp_path):
    assert read_archive(by_hand(tmp_path / "a", 1, [7]))[2]["x"].tolist() == [7]
    with pytest.raises(InputError, match="Upgrade"):
        read_archive(by_hand(tmp_path / "a", FORMAT + 1, [7]))
    with pytest.raises(InputError, match="pickle"):
        read_archive(by_hand(tmp_path / "a", 1, np.array([None])))
    np.savez(tmp_path / "b.npz", x=1)
    with pytest.raises(InputError, match="not a file that otrecon saved"):
        read_archive(tmp_path / "b.npz")
    with pytest.raises(InputError, match="does not exist"):
        read_archive(tmp_path / "c")


def test_a_failed_write_leaves_the_earlier_file_whole(tmp_path):
    path = tmp_path / "new" / "a.otr"
    write_archive(path, "first", {"n": np.int32(3)}, {})
    with pytest.raises(InputError, match="Python objects"):
        write_archive(path, "second", {}, {"x": [None]})
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert read_archive(path) == ("first", {"n": 3}, {})
    assert list(path.parent.iterdir()) == [path]
    assert archive_versions(path)["numpy"] == np.__version__
