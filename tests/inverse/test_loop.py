"""Optimisers, stopping, resuming and Ctrl-C."""

import json
from contextlib import nullcontext
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import otrecon as ot
from tests.inverse.cases import TISSUE, small

pytestmark = pytest.mark.filterwarnings("ignore::otrecon.DataWarning")
FIXED = {"regularizer": "tikhonov", "beta": 2, "noise": 0.05}


@pytest.mark.parametrize("optimizer", ["lbfgs", optax.lbfgs()], ids=["named", "optax"])
@pytest.mark.slow
def test_lbfgs_reaches_the_minimum_of_gauss_newton(optimizer):
    case = small()
    best = case.reconstruct(tolerance=1e-8, **FIXED)
    result = case.reconstruct(optimizer=optimizer, tolerance=1e-4, **FIXED)
    assert best.converged and result.converged
    assert result.history["objective"][-1] == pytest.approx(best.history["objective"][-1], rel=2e-4)
    assert np.all(np.diff(best.history["objective"]) < 0)
    f = ot.objective(case.restricted, case.data, TISSUE, reference=case.reference, **FIXED)
    assert f(best.medium) == pytest.approx(best.history["objective"][-1], rel=1e-9)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.adam(optax.cosine_decay_schedule(0.1, 8)),
        optax.chain(optax.add_noise(1e-3, 0.5, key=0), optax.rmsprop(0.02)),
        optax.chain(optax.sgd(0.1), optax.scale_by_backtracking_linesearch(10)),
    ],
    ids=["schedule", "random", "backtracking"],
)
def test_optax_descends_resumes_and_admits_to_stopping_early(optimizer):
    case = small()
    whole = case.reconstruct(optimizer=optimizer, max_iterations=4, **FIXED)
    assert whole.history["objective"][-1] < 0.9 * whole.history["objective"][0]
    assert not whole.converged and "max_iterations=4" in whole.message
    half = case.reconstruct(optimizer=optimizer, max_iterations=2, **FIXED)
    rest = case.reconstruct(optimizer=optimizer, max_iterations=2, resume=half, **FIXED)
    np.testing.assert_allclose(rest.medium.mua, whole.medium.mua, rtol=1e-8)


def test_wrappers_take_the_steps_that_they_stand_for():
    def image(optimizer, steps, **options):
        return small().reconstruct(optimizer=optimizer, max_iterations=steps, **FIXED, **options)

    plain = optax.sgd(1e-4)
    twice = image(plain, 2)
    assert twice.medium.mua.max() > 0.0101
    np.testing.assert_allclose(
        image(optax.MultiSteps(plain, 2), 4).state["x"], twice.state["x"], 1e-5
    )
    # After two fast steps, lookahead goes back half of the way.
    ahead = optax.lookahead(plain, 2, 0.5)
    halfway = image(ahead, 1, resume=image(ahead, 1))
    np.testing.assert_allclose(halfway.state["latest"], twice.state["x"] / 2, 1e-8)


def test_a_diverging_optimiser_returns_the_best_image():
    result = small().reconstruct(optimizer=optax.sgd(50.0), max_iterations=3, **FIXED)
    assert not result.converged
    np.testing.assert_allclose(result.medium.mua, 0.01)


def test_ctrl_c_keeps_the_image_and_a_saved_result_resumes_to_the_same_end(tmp_path):
    case, seen = small(), []

    def interrupt(so_far):
        seen.append(so_far.iterations)
        if so_far.iterations == 2:
            raise KeyboardInterrupt

    whole, part = case.reconstruct(noise="auto"), case.reconstruct(noise="auto", callback=interrupt)
    assert seen == [1, 2] and part.interrupted and not part.converged
    assert part.medium.mua.max() > 0.02
    ot.save(tmp_path / "part.npz", part)
    rest = case.reconstruct(noise="auto", resume=ot.load(tmp_path / "part.npz"))
    np.testing.assert_allclose(rest.medium.mua, whole.medium.mua, rtol=1e-8)
    np.testing.assert_allclose(rest.history["objective"], whole.history["objective"], rtol=1e-8)
    assert json.loads(json.dumps(rest.settings, allow_nan=False))["regularizer"] == "tv"
    with pytest.raises(ot.InputError, match="other unknowns"):
        case.reconstruct(unknowns="mus", resume=part)


def test_only_the_ratio_of_alpha_and_beta_matters():
    one = small().reconstruct()
    other = small().reconstruct(alpha=7)
    assert other.beta == pytest.approx(7 * one.beta)
    np.testing.assert_allclose(other.medium.mua, one.medium.mua, rtol=1e-6)


def test_a_regulariser_of_your_own_acts_as_the_built_in_one_that_it_spells_out():
    case = small()

    def tikhonov(medium):
        return case.mesh.volumes @ jnp.sinh(jnp.log(medium.mua / 0.01)) ** 2

    own = case.reconstruct(**FIXED | {"regularizer": tikhonov})
    np.testing.assert_allclose(own.medium.mua, case.reconstruct(**FIXED).medium.mua, rtol=1e-6)


@pytest.mark.parametrize("optimizer", ["gauss-newton", "lbfgs"])
def test_a_second_call_compiles_nothing(optimizer, caplog):
    case = small()
    case.reconstruct(optimizer=optimizer, max_iterations=3)
    data = case.data.copy()
    data[0, 0] = np.nan
    with jax.log_compiles():
        case.reconstruct(data, optimizer=optimizer, max_iterations=3)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text


def test_progress_shows_unless_turned_off(capsys):
    small().reconstruct(max_iterations=1)
    assert not capsys.readouterr().err
    small().reconstruct(max_iterations=1, progress=True)
    assert "misfit" in capsys.readouterr().err


def test_a_diverging_optimiser_is_told_to_slow_down():
    mesh = ot.Mesh.rectangle(8, 2)
    model, tissue = ot.Model(mesh, ot.Probe.ring(mesh, 4), 8), ot.Medium(0.01, 1)
    data = model(tissue.paint(mesh.circle((3, 3), 2), mua=0.03))
    options = {"noise": 0.01, "beta": 1.0, "max_iterations": 3, "progress": False}
    result = ot.reconstruct(model, data, tissue, optimizer=optax.adam(50.0), **options)
    assert not result.converged
    assert "Lower the optimiser's learning rate" in result.message


def test_a_run_resumes_where_the_mesh_was_rounded_differently():
    case = small()
    part, mesh = case.reconstruct(max_iterations=1, **FIXED), case.model.mesh
    for factor, outcome in ((1 + 1e-15, nullcontext()), (1.001, pytest.raises(ot.InputError))):
        moved = replace(part, mesh=ot.Mesh(mesh.points * factor, mesh.cells))
        with outcome:
            assert case.reconstruct(max_iterations=1, resume=moved, **FIXED).iterations == 2
