import numpy as np
import pytest
from scipy.special import expn

from forward.angles.directions import Directions, choose
from forward.angles.fresnel import reflection
from forward.angles.harmonics import Harmonics
from forward.cells.collision import Collision
from forward.cells.element import Element
from forward.light.optodes import cover
from forward.light.rays import trace
from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from tests.forward import references
from tests.forward.problems import PHYSICS, chosen, gap, near_pairs, setup

pytestmark = near_pairs
SKEWED = {
    "disc": Mesh.disc(10, 1.5),
    "random": Mesh.rectangle((20, 20), 2, distortion="random"),
    "trapezoidal": Mesh.rectangle((20, 20), 2, distortion="trapezoidal"),
}


def cases(name):
    return [pytest.param(case, id=case["id"]) for case in references.load(name)["cases"]]


@pytest.mark.parametrize("case", cases("slab"))
@pytest.mark.parametrize("engine", ["nested", "layered"])
def test_slabs(case, engine):
    expected = [case["reflectance"], case["transmittance"]]
    if case["id"] == "tau1_a0_n1.4_diffuse":
        # The stored reflectance is 0.8% from the closed form, though within its stated 1e-4.
        assert references.absorbing_slab(1, 1.4) == pytest.approx(expected, abs=1e-4)
        expected = references.absorbing_slab(1, 1.4)
    found = references.slab_readings(case, engine=engine)
    assert found == pytest.approx(expected, rel=1e-3 if case["n"] == 1 else 5e-3)


@pytest.mark.parametrize("case", cases("square"))
@pytest.mark.parametrize("angular", ["all", "auto"])
def test_squares(case, angular):
    rms, phase = references.square_errors(case, angular=angular)
    assert rms < (0.05 if case["id"] == "weak_scattering_diffuse" else 0.04)
    assert phase < 0.3


@pytest.mark.parametrize("n", [1.1, 1.4, 2])
def test_absorbing_slab(n):
    case = {
        "layers": [{"thickness_mm": 5, "mua": 0.1, "mus": 0, "g": 0}],
        "n": n,
        "light": "diffuse",
    }
    assert references.slab_readings(case) == pytest.approx(
        references.absorbing_slab(0.5, n), rel=1e-4
    )


def test_fluence_within_one_absorbing_cell():
    x = np.linspace(0, 10, 7)
    solution = Model(Mesh.slab([0, 10]), Probe([0], [10]), 64).solve(Medium(0.3, 0))
    assert solution.fluence_at(x)[0] == pytest.approx(2 * expn(2, 0.3 * x), rel=1e-6)


@pytest.mark.parametrize("light", ["diffuse", "collimated"])
@pytest.mark.parametrize("frequency", [0, 400])
def test_one_thick_cell_holds_what_many_cells_do(light, frequency):
    medium, probe = Medium(0.05, 4, 0.7, 1.4), Probe([0, 3], [0, 3], light=light)
    one, many = (
        Model(Mesh.slab(np.linspace(0, 3, cells + 1)), probe, 16, frequency).solve(medium)
        for cells in (1, 600)
    )
    assert gap(one.readings, many.readings) < 1e-10
    assert gap(one.fluence[:, 0], many.fluence.mean(axis=1)) < 1e-10
    assert gap(one.radiance_at([0, 0.7, 3]), many.radiance_at([0, 0.7, 3])) < 1e-10
    assert gap(one.fluence_at(many.mesh.centers)[:, 30:-30], many.fluence[:, 30:-30]) < 1e-4


@pytest.mark.filterwarnings("ignore:Cells of 2.5 mm are too thick")
def test_beam_on_thick_cells_follows_the_slab():
    """The middle of a wide beam sees a slab, even with cells 25 mean free paths thick."""
    medium = Medium(0.01, 10)
    slab = Model(Mesh.slab([0, 2.5, 5]), Probe([0], [5], light="collimated"), 32).solve(medium)
    mesh = Mesh.rectangle((5, 40), 2.5)
    probe = Probe([(0, 20)], [(5, 20)], width=35, light="collimated")
    middle = Model(mesh, probe, 48).solve(medium).fluence[0, mesh.box((0, 20), (5, 22.5))]
    assert 35 * middle == pytest.approx(slab.fluence[0], rel=0.01)


@pytest.mark.parametrize("mus", [20, 1000])
def test_narrow_beam_on_thick_cells_goes_as_deep_as_in_a_slab(mus):
    """Far away, a beam outshines diffuse light by the same factor in any thick body."""

    def gain(mesh, source, detector):
        diffuse, beam = (
            Model(mesh, Probe(source, detector, 0.7, light))(Medium(0.001 / mus, mus))
            for light in ("diffuse", "collimated")
        )
        return float((beam / diffuse)[0, 0])

    expected = gain(Mesh.slab([0, 20]), [0], [20])
    assert gain(Mesh.rectangle(12, 1.5), [(0, 4.8)], [(12, 6)]) == pytest.approx(expected, rel=0.01)
    # Thick cells are reciprocal only to first order in their skew, which is 0.16 at this rim.
    assert gain(SKEWED["disc"], [(9.6, 2.8)], [(-10, 0)]) == pytest.approx(expected, rel=0.08)


def test_anisotropic_beam_converges_in_the_directions():
    mesh = Mesh.rectangle((8, 8), 2)
    model, medium = Model(mesh, Probe.ring(mesh, 2, 4, "collimated")), Medium(0.01, 6, 0.9, 1.4)
    absorbed = [model.replace(directions=k).solve(medium).absorbed[0] for k in (48, 124, 128)]
    assert np.ptp(absorbed) < 0.005 * absorbed[-1]


@pytest.mark.parametrize("name", ["random", "trapezoidal"])
def test_unscattered_beam_obeys_beer_and_arrives_on_time(name):
    probe = Probe([(0, 9.3)], [(20, 9.3), (20, 10.3), (20, 15)], light="collimated")
    n, fade = 1.5, np.exp(-20 * (0.1 + 2j * np.pi * 500e6 * 1.5 / 299_792_458e3))
    r = ((n - 1) / (n + 1)) ** 2
    expected = (1 - r) * fade / (1 - (r * fade) ** 2) * np.array([1, 0.5, 0])
    assert gap(Model(SKEWED[name], probe, 8, 500)(Medium(0.1, 0, n=n))[0], expected) < 1e-7


@pytest.mark.parametrize(("g", "n"), [(0, 1), (0.9, 1.4)])
def test_turning_the_probe_round_a_disc(g, n):
    spread, balance = references.turning_spread(g, n)
    assert spread < 0.05
    assert balance < 1e-3


def test_swapping_source_and_detector():
    assert references.swap_change() < 0.02


@pytest.mark.parametrize("name", SKEWED)
@pytest.mark.parametrize(("light", "n"), [("diffuse", 1), ("collimated", 1.4)])
def test_a_void_loses_no_light(name, light, n):
    assert references.void_loss(SKEWED[name], light, n) < 1e-5


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("physics", PHYSICS)
def test_energy_balances(dim, physics):
    mesh, probe, medium, _ = setup(dim, physics)
    solution = Model(mesh, probe).solve(medium)
    assert solution.absorbed + solution.escaped == pytest.approx(1, abs=1e-6)
    assert solution.absorbed == pytest.approx(solution.fluence @ (medium.mua * mesh.volumes))


@pytest.mark.parametrize("name", SKEWED)
@pytest.mark.parametrize("mus", [0, 1e-4, 1e-2, 1, 1e3])
def test_uniform_light_stays_uniform_without_absorption(name, mus):
    mesh = SKEWED[name]
    solution = Model(mesh, None, 16).factorize(Medium(0, mus, 0.5)).solve(lambda x, d: 1)
    assert solution.fluence == pytest.approx(1, abs=2e-4)
    assert solution.radiance_at(mesh.points[::9]) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("name", SKEWED)
def test_no_cell_amplifies_light(name):
    """Collocation reaches factors above 1000 in thin, skewed cells. A positive energy cannot."""
    layout = chosen(Model(SKEWED[name])).layout
    count = len(SKEWED[name].cells)
    for mus in np.logspace(-5, 3, 9):
        coefficients = np.outer([0, mus, 0], np.ones(count))
        collision = Collision(layout.harmonics, 12, coefficients, 0.0, np.zeros(count))
        energies = np.linalg.eigvalsh(Element(layout.shapes, collision).energy([12] * 5).value)
        assert (energies[:, 0] > -1e-14 * energies[:, -1]).all()


def test_clear_layer_reads_alike_on_regular_and_distorted_cells():
    regular = Mesh.rectangle((20, 20), 1)
    ring = regular.box((3, 3), (17, 17)) & ~regular.box((6, 6), (14, 14))
    medium, probe = Medium(0.01, 1).paint(ring, mua=4e-4, mus=1e-3), Probe.ring(regular, 5, 4)
    distorted = Mesh.rectangle((20, 20), 1, distortion="random")
    ratio = Model(distorted, probe)(medium) / Model(regular, probe)(medium)
    assert np.sqrt(np.mean((ratio - 1) ** 2)) < 0.05


@pytest.mark.parametrize(
    "directions",
    [choose(8, 1), choose(64, 1, 1.4), choose(6, 2), choose(24, 2), Directions.paper(40, 2)],
)
def test_kernel_conserves_energy_and_keeps_reduced_scattering(directions):
    harmonics, g = Harmonics(directions), 0.95
    (even, odd), weights = harmonics.values, np.tile(harmonics.weights, 2)
    shapes, coefficients = np.block([[even, odd], [even, -odd]]), np.array([[0], [1], [g]])
    collision = Collision(harmonics, len(harmonics), coefficients, 0.0, np.zeros(1))
    losses = np.r_[collision.even.value[0], 1 / collision.resist.value[0]]
    kernel = (shapes * (1 - losses)) @ shapes.T * weights
    vectors = np.r_[harmonics.vectors, -harmonics.vectors]
    assert weights @ kernel == pytest.approx(weights)
    assert gap(kernel @ vectors, g * vectors) < 1e-12


def test_mirrors_reflect_by_fresnels_law_on_slanted_faces():
    harmonics, faces = Harmonics(choose(48, 2)), SKEWED["disc"].faces
    normals = faces.normals.reshape(-1, 2)[faces.boundary]
    cosines = harmonics.cosines(normals)
    leaving, flux = (
        np.sign(cosines)[..., None] * harmonics.vectors,
        harmonics.weights * abs(cosines),
    )
    mirror, passed = reflection(normals, leaving, flux, 1.4)
    reflected = np.einsum("bq,bqp->bp", flux, mirror)
    assert gap(reflected + passed * flux, flux) < 1e-12
    # Walsh's formula gives 0.529 for uniform light inside.
    assert reflected.sum(axis=1) / flux.sum(axis=1) == pytest.approx(0.529, abs=1e-3)
    tangent = np.einsum("bpd,bd->bp", leaving, normals[:, ::-1] * [1, -1])
    kept = np.einsum("bq,bqp,bp->b", flux * tangent, mirror, -tangent)
    assert (kept / (reflected * tangent**2).sum(axis=1)).min() > 0.9


@pytest.mark.parametrize("angular", ["all", "auto"])
@pytest.mark.parametrize("frequency", [0, 200])
def test_readings_are_reciprocal_up_to_a_scale_per_optode(angular, frequency):
    asymmetry, scales = references.reciprocity(angular, frequency)
    assert asymmetry < 1e-9
    assert scales < 0.02


def test_rays_that_total_reflection_traps_reach_no_detector():
    mesh = Mesh([(0, 0), (6, 0), (7, 4), (0, 7)], [(0, 1, 2, 3)])
    lit, seen = cover(mesh, Probe([(2.3, 0)], [(4, 0), (5, 0)], 0.1, "collimated"))
    rays = trace(mesh, lit.launch(), seen.seen, n=1000)
    assert not rays.escaping.any()
    assert rays.detected.shape == (len(rays.ray), 2) and not rays.detected.nnz
