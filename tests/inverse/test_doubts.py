"""Each doubt, on data that were drawn with its cause and without, over several seeds."""

import numpy as np
import pytest

import otrecon as ot
from inverse.options import Options
from inverse.problem.evaluator import Evaluator
from inverse.problem.linearized import survey
from inverse.problem.plan import plan
from inverse.problem.setup import pose, subject_of
from inverse.verdict.certainty import breadth
from inverse.verdict.doubts import unexplained
from inverse.verdict.findings import Findings
from inverse.verdict.spots import Spots
from tests.inverse.cases import TISSUE, heard, measure, paint, small

SEEDS = range(3)
# In 1/(mm mM), from Prahl's compilation; water in 1/mm, from Hale and Querry.
WAVELENGTHS = np.array([690, 830, 970])
EXTINCTION = {
    "HbO": np.array([0.0636, 0.2243, 0.2662]),
    "Hb": np.array([0.4726, 0.1596, 0.0988]),
    "water": np.array([0.00049, 0.0029, 0.045]),
}


def assert_doubted(outcome, words):
    result, said = outcome
    assert not result.converged and said == [result.message]
    assert result.message.count(words) == 1


def assert_trusted(outcome):
    result, said = outcome
    assert result.converged and not said


def with_noise(level, seed, **options):
    case = small()
    options |= {"reference": case.blank, "reference_noise_ratio": 0}
    return heard(case.reconstruct, ot.add_noise(case.clean, level, seed=seed), **options)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_residual_above_the_stated_noise(seed):
    understated = with_noise(0.04, seed, noise=0.01)
    assert_doubted(understated, "times the stated noise")
    assert 'noise="auto"' in understated[0].message
    assert_trusted(with_noise(0.04, seed, noise=0.035))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_residual_too_large_to_be_noise(seed):
    case = small()
    wild = case.clean * np.exp(np.random.default_rng(seed).normal(0, 0.7, case.clean.shape))
    assert_doubted(heard(case.reconstruct, wild, noise="auto"), "too large to be noise")
    assert_trusted(with_noise(0.1, seed, noise="auto"))


@pytest.mark.parametrize("seed", SEEDS)
def test_more_light_than_any_absorption_lets_through(seed):
    """Linearised light explains it by a negative absorption, which real light does not have."""
    case = small()
    jacobian = case.model.jacobian(TISSUE)
    rise = np.asarray(jacobian.mua) @ (-0.05 * case.mesh.circle(case.centre, 8))
    data = ot.add_noise(case.blank * np.exp(rise / jacobian.readings), 0.002, seed=seed)
    options = {"reference": case.blank, "reference_noise_ratio": 0, "noise": "auto"}
    assert_doubted(heard(case.reconstruct, data, **options), "No plausible image")


@pytest.mark.parametrize("seed", SEEDS)
def test_a_residual_that_only_a_wilder_image_would_explain(seed):
    case = small()
    data = measure(case.clean, seed)
    options = Options(reference=case.reference, noise="auto")
    evaluator = Evaluator(pose(subject_of(case.model, TISSUE), data, options))
    problem = evaluator.problem
    first = plan(*survey(evaluator, problem.start, problem.as_given()))
    assert "No plausible image" in unexplained(Findings(problem.start, first))
    second = plan(*survey(evaluator, evaluator.point(first.target), first.tuning))
    assert unexplained(Findings(evaluator.point(second.target), second)) is None
    held, said = heard(case.reconstruct, data, beta=1e9)
    assert "this beta holds the image far from the data" in held.message and not said


@pytest.mark.parametrize("seed", SEEDS)
def test_gains_that_a_reference_should_have_cancelled(seed):
    case = small()
    data = case.data * np.exp(np.random.default_rng(seed).permutation(np.linspace(-1, 1, 8)))
    loose = heard(case.reconstruct, data, case.model)
    assert_doubted(loose, "they lie mostly in the optodes' gains")
    assert "fit_gains=True" in loose[0].message
    assert_trusted(heard(case.reconstruct, data, case.model, fit_gains=True))


@pytest.mark.parametrize("seed", SEEDS)
def test_an_unfinished_fit_does_not_look_outside_its_region(seed):
    case = small()
    data, roi = measure(case.clean, seed), case.mesh.circle((-9, -3), 8)
    result, _ = heard(case.reconstruct, data, case.model, roi=roi, max_iterations=0)
    assert "max_iterations" in result.message and "outside" not in result.message
    assert_doubted(heard(case.reconstruct, data, case.model, roi=roi), "outside the region")


@pytest.mark.parametrize("seed", SEEDS)
def test_absorption_and_scattering_need_phase(seed):
    def both(case):
        data = measure(case.clean, seed)
        return heard(case.reconstruct, data, unknowns=("mua", "mus"))

    steady = both(small())
    assert_doubted(steady, "cannot tell mua and mus apart")
    assert "frequency_mhz" in steady[0].message
    assert_trusted(both(small(200)))


def chromophores(colours, frequency, seed):
    """Only the water rises, in one spot."""
    case = small(frequency)
    extinction = {name: row[:colours] for name, row in EXTINCTION.items()}
    start = {"HbO": 0.015, "Hb": 0.008, "water": 0.2}
    wetter = start | {"water": 20 * paint(case.mesh, mua=[(case.centre, 6, 3)]).mua}
    spectra, truth = (
        ot.Chromophores(WAVELENGTHS[:colours], extinction, x) for x in (start, wetter)
    )
    data, blank = (np.array([case.model(m) for m in each.media()]) for each in (truth, spectra))
    options = {"parameters": spectra, "reference": blank, "reference_noise_ratio": 0}
    data = ot.add_noise(data, 0.003, seed=seed)
    return heard(ot.reconstruct, case.model, data, spectra.media(), progress=False, **options)


@pytest.mark.parametrize(("frequency", "seed"), [(0, 0), (0, 1), (200, 2)])
def test_three_chromophores_need_three_wavelengths(frequency, seed):
    two = chromophores(2, frequency, seed)
    assert_doubted(two, "apart")
    assert "water" in two[0].message and "more wavelengths" in two[0].message
    assert_trusted(chromophores(3, frequency, seed))


def test_the_model_doubts_only_the_pairs_that_count_and_those_once():
    fibres = np.array([(x, y, 0) for x in (4.2, 11.9) for y in (4.3, 11.6)])
    probe = ot.Probe(fibres, fibres + np.array([0.1, 0, 0]), width=1)
    model = ot.Model(ot.Mesh.block((16, 16, 8), 2), probe, split=False)
    data, near = heard(model, TISSUE.replace(mua=0.013))
    assert any("own light" in text for text in near)
    options = {"unknowns": ("mua",), "fit_gains": False, "progress": False}
    every = heard(ot.calibrate, model, data, TISSUE, **options)[1]
    assert sum("own light" in text for text in every) == 1
    others = heard(ot.calibrate, model, np.where(np.eye(4), np.nan, data), TISSUE, **options)[1]
    assert not any("own light" in text for text in others)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_phase_of_the_wrong_sign(seed):
    case = small(200)
    gains = np.exp(1j * np.add.outer(*np.random.default_rng(seed).uniform(-3, 3, (2, 8))))
    data, reference = gains * measure(case.clean, seed), gains * case.reference
    assert_trusted(heard(case.reconstruct, data, reference=reference))
    said = heard(case.reconstruct, data.conj(), reference=reference.conj())[1]
    assert sum("phase runs against the model's" in text for text in said) == 1


def test_a_power_that_drifted_is_given_its_remedy():
    case = small()
    drifted = case.reconstruct(0.8 * case.data)
    assert "Against those errors, try fit_gains=" in drifted.message


def test_only_a_spike_by_an_optode_is_too_narrow_to_be_believed():
    mesh = ot.Mesh.rectangle((40, 20), 2)
    model = ot.Model(mesh, ot.Probe([(5, 0), (31, 0)], [(19, 0)]))
    setup = pose(subject_of(model, TISSUE), np.ones((2, 1)), Options())
    under, deep = mesh.locate([(5, 1), (19, 11)])
    x = 1.0 * mesh.circle((31, 2), 5)
    x[[under, deep]] = 1
    found = breadth(setup, Spots.of(mesh, setup.unknowns.free, 3), x)
    np.testing.assert_allclose(found, np.where(np.arange(len(x)) == under, 1 / 6, 1))
