"""Reconstruction from gates and moments."""

import jax
import numpy as np
import pytest

import otrecon as ot
from tests.inverse.cases import TISSUE, centre_error, paint

EDGES = np.linspace(0, 2, 21)
TRUE = ot.Medium(mua=0.014, mus=0.8)
BOTH = {"unknowns": ("mua", "mus"), "progress": False}
LIGHT = {"gates": {"gates_ns": EDGES}, "moments": {"moments": True}}


def slab(cells=2, **light):
    return ot.Model(
        ot.Mesh.slab(np.linspace(0, 20, cells + 1)), ot.Probe([0, 20], [20, 0]), 8, **light
    )


def through(readings):
    """Without the light that comes straight back."""
    return np.where(np.eye(2, dtype=bool)[..., None], readings, np.nan)


def count(model, medium, photons, seed):
    kind = {"moments": True} if model.moments else {"counted": True}
    return ot.add_noise(model(medium), 0, seed=seed, photons=photons, **kind)


def bulk(result):
    return [np.mean(result.medium.mua), np.mean(result.medium.mus)]


@pytest.mark.filterwarnings("ignore::otrecon.ResolutionWarning")
def test_an_absorber_and_a_scatterer_are_told_apart_in_a_region():
    mesh, fine = ot.Mesh.disc(15, 3.5), ot.Mesh.disc(15, 2.4)
    model = ot.Model(mesh, ot.Probe.ring(mesh, 6, width=5), 8, gates_ns=np.linspace(0, 1.5, 6))
    truth = paint(fine, mua=[((6, 2), 4, 2)], mus=[((-6, -2), 4, 2)])
    instrument = model.replace(mesh=fine)
    data, reference = (count(instrument, m, 1e8, k) for k, m in enumerate((truth, TISSUE)))
    options = {"reference": reference, "photons": 1e8, "roi": mesh.circle((0, 0), 12)}
    result = ot.reconstruct(model, data, TISSUE, **options, **BOTH)
    assert centre_error(result, (6, 2)) < 3 and centre_error(result, (-6, -2), "mus") < 3


@pytest.mark.parametrize("light", LIGHT)
@pytest.mark.parametrize("fitted", [True, "pairs"])
def test_each_channels_scale_and_delay_are_found(light, fitted, tmp_path):
    model, gains, delays = slab(**LIGHT[light]), np.array([3e9, 5e8]), np.array([0.23, 0.07])
    data = np.full((2, 2, 3 if model.moments else 20), np.nan)
    for k in range(2):
        # A late pulse is made without the code that fits its delay.
        late = np.asarray(model.replace(irf=(delays[k : k + 1], [1]))(TRUE))[k, k]
        data[k, k] = late * ([gains[k], 1, 1] if model.moments else gains[k])
    unknowns = ("mus",) if model.moments else ("mua", "mus")
    start = TRUE.replace(mus=1.0) if model.moments else TISSUE
    options = {"fit_gains": fitted, "fit_delays": fitted, "photons": 1, "progress": False}
    result = ot.calibrate(model, data, start, unknowns=unknowns, **options)
    ot.save(tmp_path / "a.npz", result)
    result = ot.load(tmp_path / "a.npz")
    np.testing.assert_allclose(bulk(result), [0.014, 0.8], 0.01)
    np.testing.assert_allclose(result.delays_ns.diagonal(), delays, atol=0.002)
    np.testing.assert_allclose(result.gains.diagonal(), gains, 0.03)


def test_a_calibration_keeps_the_gates_that_its_start_does_not_light():
    mesh, probe = ot.Mesh.slab([0, 36]), ot.Probe([0], [36])
    model = ot.Model(mesh, probe, 8, gates_ns=np.linspace(0, 4, 41))
    true, start = ot.Medium(0.0025, 1.6, n=1.4), ot.Medium(0.01, 1, n=1.4)
    data = np.asarray(model(true))
    options = {"fit_gains": "pairs", "fit_delays": "pairs", "noise": 0.01, "progress": False}
    result = ot.calibrate(model, data, start, bounds={"mus": (0.5, 3)}, **options)
    assert not np.isnan(result.residual[data > 0.002 * data.max()]).any()
    np.testing.assert_allclose(bulk(result), [0.0025, 1.6], 0.01)
    again = ot.calibrate(model, data, start, bounds={"mus": (0.5, 3)}, resume=result, **options)
    np.testing.assert_allclose(bulk(again), bulk(result), 0.01)


def test_few_counts_leave_no_bias():
    """Weights from the counts themselves would raise each gate by half a photon."""
    model = ot.Model(
        ot.Mesh.slab(np.linspace(0, 20, 2)), ot.Probe([0], [20] * 60), 8, gates_ns=EDGES / 2
    )
    clean = np.asarray(model(TRUE))
    photons = 200 / clean[0, 0].sum()
    data = ot.add_noise(clean, 0, seed=0, photons=photons, counted=True)
    options = {"photons": photons, "noise": 0, "fit_gains": False}
    result = ot.calibrate(model, data, TRUE, **options, **BOTH)
    fit = np.asarray(model(result.medium))
    assert fit.sum() == pytest.approx(data.sum(), rel=0.02)
    used = ~np.isnan(result.residual)
    np.testing.assert_allclose((data * np.exp(-result.residual))[used], fit[used], 1e-6)


@pytest.mark.parametrize("light", LIGHT)
def test_the_objective_counts_photons_and_has_the_right_gradient(light):
    model = ot.Model(
        ot.Mesh.slab(np.linspace(0, 20, 3)), ot.Probe([0], [20] * 60), 8, **LIGHT[light]
    )
    data = count(model, TRUE, 1e7, 0)
    objective = ot.objective(model, data, TRUE, unknowns=("mua", "mus"), photons=1e7, noise=0)
    objective, start = jax.jit(objective), objective.start
    rows = data.size if model.moments else np.sum(data > 1e-3 * data.max(axis=2, keepdims=True))
    assert 2 * objective(start) / rows == pytest.approx(1, abs=0.25)
    x, step = np.array([0.1, -0.1, 0.2, 0.0]), 1e-3 * np.array([1, 2, -1, 1])
    slope = float(objective(x + step) - objective(x - step)) / 2
    assert jax.jit(jax.grad(objective))(x) @ step == pytest.approx(slope, rel=1e-3)


def test_a_reference_takes_the_instrument_out_of_moments():
    model = slab(moments=True)
    instrument = model.replace(irf=([0.1, 0.3, 0.4], [1, 3, 1]))
    data, reference = (through(instrument(m)) * np.array([7, 1, 1]) for m in (TRUE, TISSUE))
    regions = ot.Regions(np.zeros(2, int))
    result = ot.reconstruct(model, data, TISSUE, reference=reference, parameters=regions, **BOTH)
    np.testing.assert_allclose(bulk(result), [0.014, 0.8], 0.01)


@pytest.mark.filterwarnings("ignore::otrecon.ResolutionWarning")
@pytest.mark.slow
def test_moments_in_three_dimensions():
    mesh = ot.Mesh.block((24, 24, 16), 4)
    probe = ot.Probe([(12, 12, 0)], [(12, 12, 16), (4, 12, 16)], 6)
    model = ot.Model(mesh, probe, 24, moments=True, angular=2)
    data = count(model, TRUE, 1e10, 0) * [5, 1, 1]
    result = ot.calibrate(model, data, TISSUE, fit_gains="pairs", **BOTH)
    np.testing.assert_allclose([*bulk(result), *result.gains[0]], [0.014, 0.8, 5, 5], 0.05)


@pytest.mark.parametrize(
    ("light", "options", "text"),
    [
        ({}, {"fit_delays": True}, "gates_ns or moments"),
        ({}, {"fit_gains": "pairs"}, "gates_ns or moments"),
        (LIGHT["gates"], {"fit_gains": "each"}, "pairs"),
        (LIGHT["gates"], {"photons": 1}, "even one count"),
        (LIGHT["gates"], {"photons": -1}, "photons"),
    ],
)
def test_mistakes(light, options, text):
    model = slab(**light)
    with pytest.raises(ot.InputError, match=text):
        ot.reconstruct(model, model(TISSUE), TISSUE, **options)


def test_a_series_refuses_pulses_and_a_region_is_proposed_from_them():
    model = slab(10, moments=True)
    rest = np.asarray(model(TISSUE))
    with pytest.raises(ot.InputError, match="steady or modulated"):
        ot.reconstruct_series(model, rest[None], TISSUE, reference=rest)
    data = model(TISSUE.replace(mua=np.where(np.arange(10) == 2, 0.02, 0.01)))
    assert ot.propose_region(model, data, TISSUE, reference=rest, noise=0.001)[2]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_fit_copes_with_gates_that_the_cells_make_negative(seed):
    """Under a clear layer, light arrives in gates where the model's is still below zero."""
    probe = ot.Probe([(9.3, 10.6, 0)], [(21.3, 10.9, 0), (27.1, 12.2, 0)])
    mesh = ot.Mesh.block((36, 21, 12), 3)
    model = ot.Model(mesh, probe, 24, gates_ns=np.linspace(0, 1, 21), split=False).silenced()
    clear = abs(mesh.centers[:, 2] - 4.5) < 1
    truth = ot.Medium(0.014, 1.2, n=1.4).paint(clear, mua=0.003, mus=0.02)
    gates = np.asarray(model(truth))
    assert gates.min() < -0.002 * gates.max()
    data = ot.add_noise(abs(gates), 0, photons=1e10, counted=True, seed=seed)
    start = truth.replace(mua=0.7 * truth.mua, mus=0.85 * truth.mus)
    fit = ot.calibrate(model, data, start, photons=1e10, fit_gains=False, progress=False)
    np.testing.assert_allclose([fit.medium.mua, fit.medium.mus], [truth.mua, truth.mus], rtol=0.03)
