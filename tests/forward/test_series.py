"""Pulses in a volume, from one real factorisation."""

import warnings

import jax
import numpy as np
import pytest
from scipy.special import gammaincc

import otrecon as ot
from forward.cells.frozen import Frozen
from forward.engines.nested import NestedPlan
from forward.model import DerivedModel
from forward.pulses.solver import PulsedSolver
from forward.series.scales import planned
from forward.support.doubts import ignore
from forward.timing.base import Response
from forward.timing.expansion import Expansion, product
from forward.timing.gates import Gates
from tests.forward import layered
from tests.forward.problems import gap, near_pairs

TISSUE = ot.Medium(0.01, 1.0, n=1.4)
EDGES = np.linspace(0, 1.2, 13)
LIGHTS = ["diffuse", pytest.param("collimated", marks=pytest.mark.slow)]
PULSES = {"gates": {"gates_ns": EDGES}, "moments": {"moments": True}}
BLOCK = ot.Mesh.block((14, 8, 8), 2)
# Frozen shapes differ from the true ones as the square of the cells' size.
FINE = ot.Mesh.block((14, 8, 8), 1.2)


def small(light="diffuse", mesh=BLOCK, **options):
    probe = ot.Probe([(3, 4, 0), (4, 4, 8)], [(12, 4, 0), (11, 3, 8), (14, 5, 4)], 3, light)
    return ot.Model(mesh, probe, **{"directions": 8, "gates_ns": EDGES} | options).silenced()


def uneven(mesh=BLOCK, g=0.6):
    """With a void on one wall."""
    mua, musp = np.random.default_rng(0).choice([0.7, 1.3], (2, len(mesh.volumes)))
    medium = ot.Medium.from_reduced(0.01 * mua, musp, g + 0 * mua, 1.4)
    return medium.paint(mesh.box((6, 2, 0), (8, 6, 2)), mua=0.0, mus=0.0)


def by_nodes(model):
    """The same model, with a complex factorisation at each node and no frozen shapes."""
    timing = model.settings.timing
    return DerivedModel(PulsedSolver(timing, model.solver.body.at(timing.laplace[0])), ignore)


def off_peak(found, expected):
    """The largest error, as a share of each curve's peak."""
    return (abs(found - expected).max(axis=-1) / abs(expected).max(axis=-1)).max()


@pytest.mark.parametrize("bend", [0, 1])
def test_the_series_of_a_delay_and_of_a_lag(bend):
    expansion = Expansion(3.0, bend, 60)
    w = 0.3j
    step = expansion.step * w / (1 - bend * w)
    powers = w ** np.arange(60)
    delay, lag = expansion.delayed(np.array(0.4)), expansion.lagged(np.array(0.2))
    assert powers @ delay == pytest.approx(np.exp(-0.4 * step))
    assert powers @ product(delay, lag) == pytest.approx(np.exp(-0.4 * step) / (1 / step + 0.2))


@pytest.mark.parametrize("edges", [np.linspace(0, 3, 61), [-1, 0.3, 0.9], [1, 1.01]])
def test_gates_of_a_closed_form(edges):
    """Diffusion's reflectance without absorption. Its terms are by Cauchy's formula."""
    edges = np.array(edges, float)
    circle = 0.9 * np.exp(2j * np.pi * np.arange(512) / 512)
    root = np.sqrt(8 * (1 + circle) / (1 - circle))
    transform = (1 + root) * np.exp(-root)
    terms = np.fft.fft(transform).real[:32] / 512 / 0.9 ** np.arange(32)
    gates = Gates(edges, Response.of(None, edges, (1, 1))).of_series(Expansion(8.0, 1, 32))
    assert gap(gates.read(terms), np.diff(gammaincc(1.5, 0.25 / np.maximum(edges, 1e-30)))) < 1e-3


@pytest.mark.parametrize("g", [0, 0.9])
def test_mass_and_inertia_are_positive_in_cut_and_clear_cells(g):
    mesh = ot.Mesh.ball(5, 2)
    medium = ot.Medium.from_reduced(0.01, 1, g, 1.4).paint(mesh.centers[:, 2] > 2, mus=0.0)
    model = ot.Model(mesh, ot.Probe.ring(mesh, 1), 24, gates_ns=EDGES).silenced()
    stiffness = model.solver.recursion(model.optics(medium)).offline.inner.stiffness
    lowest = []

    def check(_, matrices):
        values = np.linalg.eigvalsh(np.stack(np.split(matrices.value, 2, axis=1)))
        lowest.append((values[..., 0] / values[..., -1]).min())

    stiffness.each_matrix(np.concatenate(stiffness.firsts), check, kind=Frozen)
    assert min(lowest) > -1e-7


@pytest.mark.slow
@pytest.mark.parametrize("light", ["diffuse", "collimated"])
def test_gates_and_moments_agree_with_a_solve_at_each_node(light):
    medium = uneven(FINE)
    model = small(light, FINE, gates_ns=np.linspace(0, 3, 31), split=False)
    gates = np.asarray(model(medium))
    assert off_peak(gates, np.asarray(by_nodes(model)(medium))) < 0.02
    steady = np.asarray(model.replace(gates_ns=None)(medium))
    assert gates.sum(axis=-1) == pytest.approx(steady, rel=0.01)
    model = model.replace(gates_ns=None, moments=True)
    ratios = abs(model(medium) / by_nodes(model)(medium) - 1).max(axis=(0, 1))
    assert (ratios < np.array([1e-4, 0.005, 0.03])).all()


def test_a_gate_does_not_depend_on_the_window():
    probe = ot.Probe([[4, 6, 0]], [[16, 6, 0], [10, 6, 12]], width=3)
    model = ot.Model(ot.Mesh.block((20, 12, 12), 2), probe, 24, split=False).silenced()
    edges = np.linspace(0, 1.5, 16)
    long = np.asarray(model.replace(gates_ns=edges)(TISSUE))
    short = np.asarray(model.replace(gates_ns=edges[1:5])(TISSUE))
    assert gap(short, long[..., 1:4]) < 1e-9


@pytest.mark.parametrize("pulse", PULSES)
def test_one_real_factorisation_serves_the_jacobian(pulse, monkeypatch):
    kinds = []
    factorize = NestedPlan.factorize

    def counted(plan, matrices, saved=None):
        kinds.append(matrices.pool.dtype)
        return factorize(plan, matrices, saved)

    monkeypatch.setattr(NestedPlan, "factorize", counted)
    model = small(**{"gates_ns": None, "split": False} | PULSES[pulse])
    assert model.jacobian(TISSUE).mua.any()
    assert kinds == [float]


@pytest.mark.parametrize("pulse", [pytest.param("gates", marks=pytest.mark.slow), "moments"])
@pytest.mark.parametrize("light", LIGHTS)
def test_derivatives_match_differences(light, pulse):
    # In a near void, rounding limits the variance's derivative: see docs/method.md.
    medium = uneven().replace(mua=uneven().mua + {"gates": 1e-3, "moments": 1e-2}[pulse])
    options = {"gates_ns": None, "irf": ([0, 0.05], [1, 2]), "split": False} | PULSES[pulse]
    model = small(light, **options).adapted(medium)
    random = np.random.default_rng(0)
    linear = model.linearize(medium)
    weights = random.normal(size=linear.readings.shape) / abs(linear.readings).max((0, 1))
    step = random.uniform(0.2, 1, len(BLOCK.volumes)) * (medium.mus > 0)
    gradient = jax.grad(lambda medium: (model(medium) * weights).sum())(medium)
    for name, size in (("mua", 2e-6), ("mus", 1e-3), ("g", 1e-4)):
        own = step + (medium.mus == 0) * (name == "mua")
        moved = (getattr(medium, name) + sign * size * own for sign in (1, -1))
        ahead, behind = (np.asarray(model(medium.replace(**{name: x}))) for x in moved)
        slope = (ahead - behind) / (2 * size)
        assert getattr(gradient, name) @ own == pytest.approx((slope * weights).sum(), rel=2e-4)
        if name != "g":
            pushed = linear.jvp(**{name: own})
            assert abs((pushed - slope) / abs(slope).max((0, 1))).max() < 1e-3
            assert gap(getattr(linear.jacobian(), name) @ own, pushed) < 1e-8


@near_pairs
@pytest.mark.slow
@pytest.mark.parametrize("light", ["diffuse", "collimated"])
def test_a_region_and_its_file_give_the_whole_bodys_light(light, tmp_path):
    medium = uneven().paint(BLOCK.centers[:, 0] < 6, mus=0.8)
    roi = BLOCK.box((2, 2, 2), (10, 6, 4))
    model = small(light, split=False).adapted(medium)
    changed = medium.paint(roi, mua=0.03)
    restricted = model.restrict(medium, roi)
    full, part = model.linearize(changed), restricted.linearize(changed)
    assert gap(part.readings, full.readings) < 1e-8
    assert gap(part.jacobian().mus, full.jacobian().mus * roi) < 1e-6
    assert gap(restricted.solve(changed).fluence, model.solve(changed).fluence) < 1e-8
    ot.save(tmp_path / "two.npz", restricted)
    ot.save(tmp_path / "one.npz", model.factorize(changed))
    assert gap(ot.load(tmp_path / "two.npz").silenced()(changed), full.readings) < 1e-8
    with warnings.catch_warnings(action="ignore", category=ot.ResolutionWarning):
        assert gap(ot.load(tmp_path / "one.npz").solve().readings, full.readings) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["probe", "beam", "inflow", "emission"])
def test_the_light_inside_agrees_with_a_solve_at_each_node(kind):
    model = small("collimated" if kind == "beam" else "diffuse", FINE, split=False, angular=2)
    model = model.replace(gates_ns=[0, 0.15, 0.3, 3])
    given = {
        "inflow": {"inflow": lambda x, way: (x[..., 0] < 1e-9) * way[..., 0] ** 2},
        "emission": {"emission": 1.0 * FINE.box((2, 2, 2), (4, 4, 4))},
    }.get(kind, {})
    found, expected = (x.factorize(TISSUE).solve(**given) for x in (model, by_nodes(model)))
    points = [(9.5, 3.3, 4.4), (11.2, 6.5, 0.1)]
    for name in ("readings", "fluence", "absorbed", "escaped"):
        assert off_peak(getattr(found, name), getattr(expected, name)) < 0.025
    assert off_peak(found.fluence_at(points), expected.fluence_at(points)) < 0.025
    assert gap(found.radiance_at(points), expected.radiance_at(points)) < 0.025
    assert found.balance.max() < (1e-3 if kind in ("beam", "inflow") else 1e-9)


@pytest.mark.parametrize(("cell", "doubted"), [(4, True), (2, False)])
def test_a_rising_edge_that_thick_cells_dim_is_doubted(cell, doubted):
    """A wide response spares the splitting, but a late curve rises too slowly for it to hide."""
    probe = ot.Probe([(26, 30, 0)], [(58, 30, 0)], light="collimated")
    medium = TISSUE.replace(mua=0.015)
    times = np.linspace(-0.6, 0.6, 41)
    pulse = {"gates_ns": np.linspace(0, 2, 21), "irf": (times, 0.5 ** (times / 0.15) ** 2)}
    exact = ot.Model(ot.Mesh.layers([24]), probe, **pulse).silenced()(medium)[0, 0]
    model = ot.Model(ot.Mesh.block((84, 60, 24), cell), probe, **pulse).silenced()
    linear = model.linearize(medium)
    half = abs(exact[: exact.argmax()] / exact.max() - 0.5).argmin()
    assert (abs(linear.readings[0, 0, half] / exact[half] - 1) > 0.15) == doubted
    assert any("rising edge" in doubt.text for doubt in linear.doubts()) == doubted
    late = model.replace(gates_ns=pulse["gates_ns"][exact.argmax() :])
    assert not (doubted and any("rising" in x.text for x in late.linearize(medium).doubts()))


def test_no_gate_dips_before_a_late_curve():
    probe = ot.Probe([(12, 12, 0)], [(12, 12, 40)])
    model = ot.Model(ot.Mesh.block((24, 24, 40), 2), probe, 8, angular=0, split=False)
    gates = model.replace(gates_ns=np.arange(0, 5, 0.05)).silenced()(TISSUE)
    assert gates.min() > -1e-3 * gates.max()


def test_the_series_keeps_the_long_tail_of_a_medium_that_hardly_absorbs():
    """Diffusion's reflectance at 20 mm, down to a thousandth of its peak."""
    probe = ot.Probe([(40, 50, 0)], [(60, 50, 0)])
    edges = np.linspace(0, 12, 121)
    model = ot.Model(ot.Mesh.block((100, 100, 60), 10), probe, gates_ns=edges)
    expansion = planned(model.settings, model.optics(ot.Medium(0.002, 1.5, n=1.4)))[0].first(24)
    delay, decay = 2.1, 0.43
    circle = 0.9 * np.exp(2j * np.pi * np.arange(512) / 512)
    root = 2 * np.sqrt(delay * (expansion.origin * (1 + circle) / (1 - circle) + decay))
    terms = np.fft.fft((1 + root) * np.exp(-root)).real[:24] / 512 / 0.9 ** np.arange(24)
    found = model.settings.timing.of_series(expansion).read(terms)
    times = edges[1:] - 0.05
    exact = 0.2 * np.sqrt(delay**3 / np.pi) * times**-2.5 * np.exp(-delay / times - decay * times)
    tail = (times > 2) & (exact > 1e-3 * exact.max())
    assert times[tail].max() > 5 and abs(found[tail] / exact[tail] - 1).max() < 0.01


@pytest.mark.slow
def test_the_series_reaches_light_that_lingers_in_a_body_that_is_mostly_clear():
    mesh = ot.Mesh.block((30, 12, 12), 3)
    medium = TISSUE.paint(mesh.centers[:, 2] < 9, mua=0.001, mus=0.01)
    model = ot.Model(mesh, ot.Probe([(4, 6, 0)], [(26, 6, 0)]), 24).silenced()
    gates = model.replace(gates_ns=np.arange(0, 8, 0.1))(medium)
    assert gates.min() > -1e-3 * gates.max()
    # Gates split the cells further, which moves a reading through clear ones by a sixth.
    assert gates.sum() == pytest.approx(model(medium).item(), rel=0.25)


def test_fluorescence_agrees_with_a_solve_at_each_node():
    model = small(mesh=FINE, gates_ns=np.linspace(0, 3, 16), split=False, angular=0)
    glow = 0.01 * FINE.box((6, 2, 2), (10, 6, 6))
    found, expected = (
        np.asarray(ot.Fluorescence(x, TISSUE, TISSUE.replace(mus=0.7), 0.8)(glow))
        for x in (model, by_nodes(model))
    )
    assert off_peak(found, expected) < 0.015


def test_a_series_that_cannot_settle_warns():
    model = ot.Model(BLOCK, ot.Probe([(3, 4, 0)], [(5, 4, 0), (14, 4, 8)]), 24, split=False)
    linear = model.replace(gates_ns=np.linspace(0, 0.02, 11)).silenced().linearize(TISSUE)
    assert "unresolved gates" in [doubt.kind for doubt in linear.doubts()]


def test_cells_split_for_the_rising_edge_unless_the_response_hides_it():
    """On its own 4 mm cells, this pair reads light before any can come, and with the wrong sign."""
    probe = ot.Probe([(6.3, 6.6, 0)], [(26.3, 6.9, 0)])
    model = ot.Model(ot.Mesh.block((32, 12, 12), 4), probe, 24, gates_ns=np.linspace(0, 1, 21))
    gates = model(TISSUE)
    assert gates.min() > -0.01 * gates.max()
    kinds = [
        doubt.kind for doubt in model.silenced().replace(split=False).linearize(TISSUE).doubts()
    ]
    assert {"negative gates", "unresolved gates"} & set(kinds)
    blurred = model.replace(irf=np.ones(20))
    cells = [len(x.solver.body.choice(x.optics(TISSUE)).sizes) for x in (model, blurred)]
    assert cells[1] < cells[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "gates", "mean", "dip"), [("tissue", 0.05, 0.015, 0.001), ("head", 0.1, 0.02, 0.0015)]
)
def test_curves_against_monte_carlo(name, gates, mean, dip):
    errors = layered.pulse_errors(name)
    assert abs(errors.mean_times).max() < mean
    assert errors.gates.max() < gates
    assert errors.lowest.min() > -0.02
    assert errors.lowest[:, errors.apart >= 20].min() > -dip
