import jax
import jax.numpy as jnp
import numpy as np
import pytest

from forward.derivatives import autodiff
from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from forward.stages.offline import OfflineStage
from forward.stages.system import System
from forward.support import memory
from forward.support.errors import InputError
from tests.forward.problems import PHYSICS, chosen, gap, near_pairs, setup

pytestmark = near_pairs


def loss_of(model):
    def loss(medium):
        logs = jnp.log(model(medium))
        return jnp.sum(jnp.cos(jnp.arange(logs.size)) * (logs.real + 3 * logs.imag).ravel())

    return loss


def taylor_order(loss, medium, name, step, gradient=None):
    """How fast the first-order remainder falls when the step is cut by four."""
    gradient = gradient or jax.grad(loss)
    slope, base = jnp.sum(getattr(gradient(medium), name) * step), loss(medium)
    value = getattr(medium, name)
    left = [loss(medium.replace(**{name: value + h * step})) - base - h * slope for h in (1, 1 / 4)]
    return float(np.log(abs(left[0] / left[1])) / np.log(4))


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("engine", ["nested", "layered"])
@pytest.mark.parametrize("physics", PHYSICS)
def test_taylor(dim, engine, physics):
    mesh, probe, medium, frequency = setup(dim, physics)
    loss = loss_of(Model(mesh, probe, 16, frequency, engine))
    step = np.random.default_rng(0).uniform(0.2, 1, len(mesh.cells))
    # Readings bend so little with scattering that a smaller step's remainder is rounding.
    for name, size in (("mua", 1e-4), ("mus", 1e-3), ("g", 1e-3)):
        assert taylor_order(loss, medium, name, size * step) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("mesh", [Mesh.rectangle((6, 6), 1.5), Mesh.disc(4, 1.5)])
@pytest.mark.parametrize("frequency", [0, 200])
def test_taylor_where_eigenvalues_repeat(mesh, frequency):
    loss = loss_of(Model(mesh, Probe.ring(mesh, 3), 24, frequency))
    uniform = np.ones(len(mesh.cells))
    step = 1e-3 * np.random.default_rng(0).uniform(0.2, 1, len(mesh.cells))
    for name in ("mua", "mus"):
        order = taylor_order(
            jax.jit(loss), Medium(0.01 * uniform, uniform), name, step, jax.jit(jax.grad(loss))
        )
        assert order == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("basis", ["normal", "xy"])
@pytest.mark.parametrize("matching", ["average", "midpoint"])
def test_taylor_for_the_papers_options(basis, matching):
    mesh, probe, medium, _ = setup(2, "plain")
    loss = loss_of(Model(mesh, probe, 16, basis=basis, matching=matching))
    for name in ("mua", "mus"):
        assert taylor_order(loss, medium, name, 1e-4) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("physics", ["plain", "collimated"])
@pytest.mark.parametrize(("mua", "mus"), [(0, 1), (0, 0), (0.3, 0)])
def test_derivatives_at_the_edge_of_what_is_physical(dim, physics, mua, mus):
    mesh, probe, medium, _ = setup(dim, physics)
    if dim == 2 and mus:
        # On other quadrilaterals, the scheme's own error goes as the square root of a small mua.
        mesh = Mesh.rectangle((6, 5), 1)
    odd = np.arange(len(mesh.cells)) % 7 == 3
    model, medium = Model(mesh, probe, 16), medium.paint(odd, mua=mua, mus=mus)
    linear = model.linearize(medium)
    for name in ("mua", "mus"):
        near, far = (
            model(medium.replace(**{name: getattr(medium, name) + h * odd})) for h in (1e-5, 2e-5)
        )
        assert gap(linear.jvp(**{name: odd}), (far - near) / 1e-5) < 2e-3
        assert gap(linear.readings, 2 * near - far) < 1e-6


@pytest.mark.parametrize("physics", ["plain", "everything"])
def test_jacobian_and_its_products_agree(physics):
    mesh, probe, medium, frequency = setup(2, physics)
    model, random = Model(mesh, probe, 16, frequency), np.random.default_rng(0)
    linear = model.linearize(medium)
    jacobian = linear.jacobian()
    a, s = random.normal(size=(2, len(mesh.cells)))
    cotangent = random.normal(size=(2, 3)) + 1j * random.normal(size=(2, 3))
    assert gap(linear.jvp(mua=a, mus=s), jacobian.mua @ a + jacobian.mus @ s) < 1e-12
    assert gap(linear.vjp(cotangent).mus, np.tensordot(cotangent, jacobian.mus)) < 1e-12
    by_jax = jax.jacrev(lambda mua: model(medium.replace(mua=mua)).real)(medium.mua)
    assert gap(by_jax, jacobian.mua.real) < 1e-12


@pytest.mark.parametrize("restricted", [False, True])
def test_jit_and_vmap(restricted):
    mesh, probe, medium, frequency = setup(2, "everything")
    roi = mesh.circle((3, 2.5), 2)
    model = Model(mesh, probe, 12, frequency)
    loss = loss_of(model.restrict(medium, roi) if restricted else model)

    def scalar(mua):
        return loss(medium.paint(roi, mua=mua))

    values, h = jnp.array([0.01, 0.03, 0.03]), 1e-5
    central = [(scalar(v + h) - scalar(v - h)) / (2 * h) for v in values]
    assert gap(jax.vmap(scalar)(values), [scalar(v) for v in values]) < 1e-12
    assert gap(jax.jit(jax.vmap(jax.grad(scalar)))(values), central) < 1e-6
    assert gap(jax.grad(lambda v: jax.vmap(jax.jit(scalar))(v).sum())(values), central) < 1e-6


@pytest.mark.parametrize("transform", [jax.grad, jax.jacrev, lambda f: jax.jit(jax.grad(f))])
def test_backward_pass_reuses_the_factorisation_and_frees_it(transform, monkeypatch):
    mesh, probe, medium, _ = setup(2, "plain")
    model, built, build = Model(mesh, probe, 8), [], System._factorize
    monkeypatch.setattr(System, "_factorize", lambda *args: built.append(1) or build(*args))
    jax.block_until_ready(transform(loss_of(model))(medium))
    assert len(built) == 1
    assert not autodiff._waiting._held[model.solver]


def test_bad_values_raise_eagerly_and_give_nan_under_jit():
    mesh, probe, medium, _ = setup(2, "plain")
    roi = mesh.circle((3, 2.5), 2)
    model = Model(mesh, probe, 8)
    restricted = model.restrict(medium, roi)
    for used, mua in (
        (model, -medium.mua),
        (model, medium.mua * np.nan),
        (restricted, 2 * medium.mua),
    ):

        def total(mua, used=used):
            return used(medium.replace(mua=mua)).sum()

        with pytest.raises(InputError, match="mua"):
            jax.grad(total)(mua)
        with pytest.warns(RuntimeWarning, match=r"is NaN.* mua"):
            value, gradient = jax.block_until_ready(jax.jit(jax.value_and_grad(total))(mua))
        assert np.isnan(value) and np.isnan(gradient).all()


@pytest.mark.parametrize("silenced", [False, True])
def test_too_little_memory_under_jit_is_explained(silenced, monkeypatch):
    """With `angular="auto"`, the need is only known once the medium is."""
    mesh, probe, medium, _ = setup(2, "plain")
    model = Model(mesh, probe, 8, angular="auto")
    monkeypatch.setattr(memory, "total_memory", lambda: 1e4)
    with pytest.warns(RuntimeWarning, match=r"is NaN.* needs about .* GB"):
        assert np.isnan(jax.jit(model.silenced() if silenced else model)(medium)).all()
    with pytest.raises(InputError, match="needs about"):
        jax.jit(model.replace(angular="all"))(medium)


@pytest.mark.parametrize(
    ("error", "reason"),
    [(np.linalg.LinAlgError, "factorisation failed: why"), (MemoryError, "Memory ran out: why")],
)
def test_one_failed_factorisation_in_a_batch_is_explained(error, reason, monkeypatch):
    mesh, probe, _, _ = setup(2, "plain")
    model, factorize = Model(mesh, probe, 8), System._factorize

    def fail_if_dark(system, saved=None):
        if system.stiffness.coefficients[0, 0] > 0.015:
            raise error("why")
        return factorize(system, saved)

    monkeypatch.setattr(System, "_factorize", fail_if_dark)
    batch = jax.jit(jax.vmap(lambda mua: model(Medium(mua, 1))))
    with pytest.warns(RuntimeWarning, match=reason):
        good, bad = np.asarray(batch(jnp.array([0.01, 0.02])))
    assert np.isnan(bad).all() and gap(good, model(Medium(0.01, 1))) < 1e-12


@pytest.mark.parametrize("frequency", [0, 100])
def test_a_solve_that_breaks_down_without_an_error_is_explained(frequency):
    mesh, probe, _, _ = setup(2, "plain")
    compiled = jax.jit(Model(mesh, probe, 8, frequency))
    with pytest.warns(Warning) as caught:
        assert np.isnan(compiled(Medium(0, 1e300))).all()
    assert any("NaN" in str(each.message) for each in caught)


BEYOND_REVERSE_MODE = {
    "jvp": lambda f: lambda x: jax.jvp(f, (x,), (1.0,)),
    "linearize": lambda f: lambda x: jax.linearize(f, x)[1](1.0),
    "jacfwd": jax.jacfwd,
    "hessian": jax.hessian,
    "grad of grad": lambda f: jax.grad(jax.grad(f)),
}


@pytest.mark.parametrize("name", BEYOND_REVERSE_MODE)
@pytest.mark.parametrize("compiled", ["not", "inside", "outside"])
def test_other_modes_name_linearize(name, compiled):
    mesh, probe, _, _ = setup(1, "plain")
    model = Model(mesh, probe, 4)

    def total(mua):
        return jnp.log(model(Medium(mua, 1.0))).sum()

    derivative = BEYOND_REVERSE_MODE[name](jax.jit(total) if compiled == "inside" else total)
    with pytest.raises(TypeError, match=r"model\.linearize"):
        (jax.jit(derivative) if compiled == "outside" else derivative)(0.01)


def test_reverse_mode_works_through_loops_and_checkpoints():
    mesh, probe, _, _ = setup(1, "plain")
    model = Model(mesh, probe, 4)

    def total(mua):
        return jnp.log(model(Medium(mua, 1.0))).sum()

    values = jnp.array([0.01, 0.02])
    central = [(total(x + 1e-6) - total(x - 1e-6)) / 2e-6 for x in values]
    for each in (jax.checkpoint(total), lambda x: jax.lax.cond(x > 0, total, jnp.sin, x)):
        summed = jax.grad(lambda xs, each=each: jax.lax.map(each, xs).sum())
        assert gap(summed(values), central) < 1e-6
        assert gap(jax.vmap(summed)(values[None])[0], central) < 1e-6


def test_forward_mode_works_on_all_but_the_medium():
    mesh, probe, medium, _ = setup(1, "plain")
    model = Model(mesh, probe, 4)
    scaled = jax.jit(lambda gain, medium: gain * model(medium))
    assert gap(jax.jacfwd(scaled)(2.0, medium), model(medium)) < 1e-12


@pytest.fixture
def adjoint_columns(monkeypatch):
    """How many columns each adjoint solve has had."""
    counts, adjoint = [], OfflineStage.adjoint

    def counted(stage, mix):
        counts.append(mix.shape[1])
        return adjoint(stage, mix)

    monkeypatch.setattr(OfflineStage, "adjoint", counted)
    return counts


def with_many_detectors(probe, count=80):
    line = np.c_[np.full(count, 6), np.linspace(0.8, 4.2, count)]
    return Probe(probe.sources, line, probe.width, probe.light)


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize(
    ("physics", "options"),
    [
        ("plain", {}),
        ("plain", {"engine": "layered"}),
        ("plain", {"matching": "midpoint"}),
        ("collimated", {}),
        ("everything", {}),
        ("collimated", {"moments": True}),
    ],
)
def test_a_gradient_takes_one_adjoint_for_each_source(
    physics, options, restricted, adjoint_columns
):
    mesh, probe, medium, frequency = setup(2, physics)
    model = Model(mesh, with_many_detectors(probe), 8, frequency, **options).silenced()
    if restricted:
        model = model.restrict(medium, mesh.circle((3, 2.5), 1.6))
    linear = model.linearize(medium)
    real, imaginary = np.random.default_rng(0).normal(size=(2, *linear.readings.shape))
    cotangent = real if model.moments else real + 1j * imaginary
    pulled = linear.vjp(cotangent)
    mua, mus = pulled.mua, pulled.mus
    assert adjoint_columns == [len(probe.sources)] * (3 if model.moments else 1)
    jacobian = linear.jacobian()
    assert gap(mua, np.tensordot(cotangent, jacobian.mua, cotangent.ndim)) < 1e-8
    assert gap(mus, np.tensordot(cotangent, jacobian.mus, cotangent.ndim)) < 1e-8


def test_a_pulses_jacobian_is_refused_for_all_its_nodes_together(monkeypatch):
    mesh, probe, medium, _ = setup(2, "plain")
    model = Model(mesh, with_many_detectors(probe), 8, moments=True)
    linear = model.linearize(medium)
    rows = chosen(model.replace(moments=False)).whole.numbering.size
    one_node = 4 * rows * 80 * 16
    needed = model.solver.memory(model.optics(medium)).peak + 2 * one_node
    monkeypatch.setattr(memory, "total_memory", lambda: needed)
    with pytest.raises(InputError, match="each of 80 detectors"):
        linear.jvp(mua=1.0)


@pytest.mark.parametrize("spare", [True, False])
def test_many_cotangents_share_the_detectors_adjoints_if_those_fit(
    spare, adjoint_columns, monkeypatch
):
    mesh, probe, medium, _ = setup(2, "plain")
    model = Model(mesh, with_many_detectors(probe), 8)
    expected = model.jacobian(medium).mua
    adjoint_columns.clear()
    if not spare:
        needed = model.solver.memory(model.optics(medium)).peak
        monkeypatch.setattr(memory, "total_memory", lambda: 1.2 * needed)
        with pytest.raises(InputError, match=r"each of 80 detectors .* jax\.grad"):
            model.linearize(medium).jvp(mua=1.0)
    assert gap(jax.jacrev(lambda x: model(medium.replace(mua=x)))(medium.mua), expected) < 1e-10
    assert adjoint_columns == ([2] * 39 + [80] if spare else [2] * 160)
