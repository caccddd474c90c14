"""What users of JAX expect of any function."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from forward.light.phase import amplitude, phase_lag
from forward.medium import Medium
from forward.mesh import Mesh
from forward.model import Model
from forward.probe import Probe
from forward.support.errors import InputError
from tests.forward.problems import gap, near_pairs

pytestmark = near_pairs
MESH = Mesh.disc(8, 3)
MODEL = Model(MESH, Probe.ring(MESH, 4, 3), 8, 100)
TISSUE, ROI, ONES = Medium(0.01, 1), MESH.circle((2, 0), 4), np.ones(len(MESH.cells))


@pytest.mark.parametrize("transform", [jax.jit, lambda f: f])
def test_32_bit_media_fit_a_restricted_model(transform):
    restricted, mua = MODEL.restrict(TISSUE, ROI), np.where(ROI, 0.02, 0.01)
    found = transform(restricted)(Medium(jnp.asarray(mua, "float32"), 1))
    assert gap(found, MODEL(Medium(mua, 1))) < 1e-7
    with pytest.raises(InputError, match="outside the region"):
        restricted(Medium(jnp.asarray(1.00001 * mua, "float32"), 1))


@pytest.mark.parametrize("part", [amplitude, phase_lag, lambda x: phase_lag(x, MODEL.probe)])
def test_gradients_pass_through_amplitude_and_phase(part):
    def total(mua):
        return part(MODEL(Medium(mua, 1))).sum()

    central = (total(0.01001) - total(0.00999)) / 2e-5
    assert jax.jit(jax.grad(total))(0.01) == pytest.approx(central, rel=1e-6)


@pytest.mark.filterwarnings("ignore:Cells of .* are too thick")
def test_a_batch_of_media_goes_through_vmap():
    values = np.array([0.01, 0.02, 0.05])
    batch = Medium.from_reduced(np.outer(values, ONES), np.outer([1, 1, 1], ONES), g=0.5)
    expected = [MODEL(Medium(mua, 2, 0.5)) for mua in values]
    assert gap(jax.vmap(MODEL)(batch), expected) < 1e-12
    with pytest.raises(InputError, match="vmap"):
        MODEL(batch)


@pytest.mark.parametrize("transform", [jax.jacrev, jax.vmap, lambda f: jax.vmap(jax.jacrev(f))])
def test_eager_transforms_let_a_model_go(transform):
    model = MODEL.restrict(TISSUE, ROI)
    transform(lambda mua, model=model: model(TISSUE.paint(ROI, mua=mua.sum())).real)(
        jnp.ones(2) / 99
    )
    alive = weakref.ref(model.solver)
    del model
    gc.collect()
    assert alive() is None


def test_a_compiled_function_keeps_its_own_model():
    compiled = jax.jit(lambda medium: MODEL.replace(directions=12)(medium))
    compiled(TISSUE)
    gc.collect()
    assert gap(compiled(TISSUE), MODEL.replace(directions=12)(TISSUE)) < 1e-12
