"""Studies with the user's own objects, and their summary."""

import csv
import multiprocessing
import pickle
import sys
import threading
import types
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pytest

import otrecon as ot
from otrecon.study.identity import identity
from otrecon.study.own import Own
from otrecon.study.plan import plan_study
from otrecon.study.summary import Summary

SLAB = {"phantom": {"kind": "slab"}, "model": {"cell": 2, "directions": 4}}
PRELUDE = "import dataclasses, functools, jax, jax.numpy as jnp, numpy as np\n"
# Each defines `f`, which depends on the number put in for ?.
SOURCES = [
    "f = lambda x: ? * jnp.sum(x)",
    "K = ?\ndef f(x): return [K * y for y in x]",
    "def f(x, k=?): return k * x",
    "def f(x, *, k=?): return k * x",
    "f = (lambda k: lambda x: k * x)(?)",
    "def g(x): return ? * x\ndef f(x): return f(g(x))",
    "W = np.ones(5000); W[2500] = ?\ndef f(x): return W * x",
    "W = {'a': {?, 'b'}, 'c': jnp.ones(2)}\ndef f(x): return W",
    "f = functools.partial(np.multiply, ?)",
    "K = ?\nf = jax.jit(lambda x: K * x)",
    "K = ?\nf = jax.grad(lambda x: K * x)",
    "@functools.cache\ndef g(): return ?\nf = lambda x: g()",
    "class A:\n def g(self): return ?\nclass B(A):\n def __call__(s): return s.g()\nf = B()",
    "class A:\n @property\n def g(self): return ?\n def h(self): return self.g\nf = A().h",
    "@dataclasses.dataclass\nclass A:\n k: float\nf = A(?)",
    "rng = np.random.default_rng(?)\nf = lambda x: rng.normal()",
    "import scipy.sparse\nL = ? * scipy.sparse.eye_array(3).tocsr()\nf = lambda x: L",
    "import types\nm = types.ModuleType('mine'); m.K = ?\nf = lambda x: m.K",
]


def defined(source, number):
    """As a notebook's cell would."""
    scope = {"__name__": "__main__"}
    exec(PRELUDE + source.replace("?", str(number)), scope)
    return scope["f"]


@pytest.mark.parametrize("source", SOURCES)
def test_a_function_is_known_by_all_that_it_depends_on(source):
    first = identity(defined(source, 2))
    assert first is not None and first == identity(defined("\n\nunrelated = 1\n" + source, 2))
    assert identity(defined(source, 3)) not in (first, None)
    if "cache" not in source:  # That is sent by its name, which only a real module can look up.
        assert identity(pickle.loads(pickle.dumps(Own(defined(source, 2)))).value) == first


def test_a_module_that_is_imported_inside_counts_and_a_worker_with_another_refuses(monkeypatch):
    monkeypatch.setitem(sys.modules, "mine", module := types.ModuleType("mine"))
    module.K = 2
    function = defined("def f(x):\n from mine import K\n return K * x", 0)
    before, sent = identity(function), pickle.dumps(Own(function))
    module.K = 3
    assert identity(function) != before
    with pytest.raises(ot.InputError, match="not the same in the worker"):
        _ = pickle.loads(sent).value


def test_what_cannot_be_read_is_never_taken_for_unchanged():
    lock = threading.Lock()
    for function in (lambda x: lock, lambda x: eval("K")):
        with pytest.warns(UserWarning, match="cannot tell"):
            assert Own(function).key != Own(function).key


def own_study(weight):
    @jax.jit
    def penalty(medium):
        return weight[0] * ((medium.mua[1:] - medium.mua[:-1]) ** 2).sum()

    return SLAB | {"reconstruction": {"regularizer": penalty, "beta": 1}}


@pytest.mark.slow
def test_a_changed_regulariser_runs_anew_and_a_changed_score_does_not(tmp_path):
    weight = [1e3]
    study = own_study(weight)
    (first,) = ot.run_study(study, tmp_path)
    written = (tmp_path / first["result"]).stat().st_mtime_ns
    peak = {"scores": {"Peak (1/mm)": lambda result, truth: truth.mua.max()}}
    (again,) = ot.run_study(study | peak, tmp_path)
    assert again == first | {"Peak (1/mm)": 0.03}
    assert (tmp_path / first["result"]).stat().st_mtime_ns == written
    weight[0] = 1e6
    (stiff,) = ot.run_study(study, tmp_path)
    assert stiff["contrast"] < 0.9 * first["contrast"]


@pytest.mark.slow
def test_workers_take_closures_and_their_runs_resume_without_them(tmp_path):
    study = own_study([1e3]) | {"probe": lambda mesh: ot.Probe([0, 20], [0, 20])}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        rows = ot.run_study(study, tmp_path, executor=pool)
    assert ot.run_study(study, tmp_path) == rows and len(list(tmp_path.glob("runs/*.npz"))) == 1


def test_a_phantom_is_known_by_what_it_reads_and_must_repeat(tmp_path):
    file = tmp_path / "mua.txt"
    study = SLAB | {"phantom": lambda: ot.phantoms.disc(radius=8, mua=float(file.read_text()))}
    keys = set()
    for text in ("0.01", "0.02", "0.01"):
        file.write_text(text)
        keys.add(plan_study(study)[1][0].key)
    assert len(keys) == 2
    rng = np.random.default_rng(0)
    with pytest.raises(ot.InputError, match="seed"):
        plan_study(SLAB | {"phantom": lambda: ot.phantoms.disc(radius=8, mua=rng.uniform())})


@pytest.mark.slow
def test_the_summary_has_the_means_and_spreads_of_named_objects(tmp_path):
    slabs = [ot.phantoms.slab(thickness=(2, 6, last)) for last in (8, 10, 12)]
    priors = {"smooth": ot.Smoothness(length=3), "plain": "tikhonov"}
    sweep = {"reconstruction.regularizer": priors, "phantom": slabs}
    rows = ot.run_study(SLAB | {"sweep": sweep}, tmp_path)
    with (tmp_path / "summary.csv").open(encoding="utf-8") as file:
        smooth, plain = csv.DictReader(file)
    contrasts = [row["contrast"] for row in rows[3:]]
    assert (smooth["reconstruction.regularizer"], plain["runs"]) == ("smooth", "3")
    assert float(plain["contrast_mean"]) == pytest.approx(np.mean(contrasts), rel=1e-3)
    assert float(plain["contrast_std"]) == pytest.approx(np.std(contrasts, ddof=1), rel=1e-3)
    assert (tmp_path / "summary.pdf").read_bytes().startswith(b"%PDF")
    (tmp_path / "summary.svg").write_text("<svg>my own</svg>")
    with pytest.raises(ot.InputError, match=r"summary\.svg"):
        ot.run_study(SLAB | {"sweep": sweep}, tmp_path)


@pytest.mark.parametrize(("values", "line"), [([4, 1], "-"), (["a", "b"], "None")])
def test_only_numbers_are_joined_and_bars_span_a_deviation(values, line):
    rows = [{"model.cell": value, "dice": dice} for value in values for dice in (0.2, 0.4, 0.6)]
    ax = Summary("s", rows, ["model.cell"], [], []).figure().axes[3]
    means, _, (bars,) = ax.containers[0]
    assert (means.get_linestyle(), ax.get_xlabel()) == (line, "Model cell (mm)")
    assert bars.get_segments()[0][:, 1] == pytest.approx([0.2, 0.6])


class Blood:
    """A phantom of the user's: a disc by chromophore, with twice the HbO in a spot."""

    def mesh(self, cell):
        return ot.Mesh.disc(15, cell)

    def chromophores(self, mesh, wavelengths, background=False):
        spot = 0 if background else mesh.average(lambda x, y: 1.0 * (np.hypot(x - 6, y) < 5))
        rows = np.transpose([ot.Extinction.standard().of(["HbO", "Hb"], nm) for nm in wavelengths])
        blood = {"HbO": 0.03 * (1 + spot), "Hb": 0.01}
        return ot.Chromophores(wavelengths, dict(zip(blood, rows, strict=True)), blood)

    def medium(self, mesh):
        return self.chromophores(mesh, [800]).media()[0]

    def background(self, mesh):
        return self.chromophores(mesh, [800], background=True).media()[0]


def test_a_spectral_study_finds_the_blood_of_the_users_phantom(tmp_path):
    model = {"cell": 4, "directions": 8, "wavelengths": [690, 830]}
    study = {"phantom": Blood(), "probe": lambda mesh: ot.Probe.ring(mesh, 6), "model": model}
    (row,) = ot.run_study(study | {"noise": {"level": 0.002}}, tmp_path)
    assert row["HbT_position_error"] < 3 and 0.4 < row["HbO_contrast"] < 1.3


def test_the_breast_takes_tumours_as_objects_and_as_tables():
    def key(tumour):
        phantom = {"kind": "breast", "inclusions": [tumour]}
        model = {"cell": 15, "wavelengths": [690, 830]}
        return plan_study({"phantom": phantom, "model": model, "probe": {"count": 1}})[1][0].key

    table = {"center": [0, 30, 20], "radius": 9, "HbO": 0.04}
    assert key(table) == key(ot.phantoms.Tumour(**table))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": {"wavelengths": [690, 830]}}, "chromophores"),
        ({"reconstruction": {"unknowns": "HbO"}}, "model.wavelengths"),
        ({"reconstruction": {"regularizer": ot.Smoothness}}, r"Smoothness\(\)"),
        ({"phantom": {"kind": lambda seed: None, "sead": 1}}, "do not suit"),
        ({"phantom": lambda: None}, "returned None"),
        ({"probe": lambda mesh: 3}, "expected a Probe"),
        ({"scores": [len]}, "by name"),
        ({"scores": {"run": len}}, "Rename"),
    ],
)
def test_mistakes_are_named(tmp_path, change, message):
    with pytest.raises(ot.InputError, match=message):
        ot.run_study(SLAB | change, tmp_path)
