import jax
import jax.numpy as jnp
import numpy as np
import pytest

from forward.medium import Medium
from forward.support.errors import InputError

MASK = np.array([False, True, True, False])
TISSUE = Medium(0.01, 10, 0.9, 1.4)


def test_holds_read_only_float64_copies():
    mua = np.float32([1, 2])
    medium = Medium(mua, 3)
    mua[0] = 5
    assert medium.mua.tolist() == [1, 2]
    assert medium.mua.dtype == medium.mus.dtype == np.float64
    assert not medium.mua.flags.writeable
    with pytest.raises(AttributeError):
        medium.mua = 1


def test_other_parameters():
    assert Medium.from_reduced(0.01, 1, 0.9).mus == pytest.approx(10)
    assert TISSUE.musp == pytest.approx(1)
    scaled = Medium.from_scaled(2, 3, 0.1)
    assert (scaled.mua, scaled.mus) == pytest.approx((0.3, 19.7))


@pytest.mark.parametrize("value, expected", [(2, [2, 2]), ([2, 3], [2, 3]), ([1, 2, 3, 4], [2, 3])])
def test_paint(value, expected):
    painted = TISSUE.paint(MASK, mua=value)
    assert painted.mua.tolist() == [0.01, *expected, 0.01]
    assert (painted.mus, painted.g, painted.n) == (10, 0.9, 1.4)


def test_paint_under_transformations():
    def total(value, mask):
        return (TISSUE.paint(mask, mua=value).mua ** 2).sum()

    assert jax.jit(jax.grad(total))(3.0, MASK) == 12
    assert jax.grad(total)(jnp.array([1.0, 2.0]), MASK).tolist() == [2, 4]


def test_gradients_and_batches_are_not_validated():
    gradient = jax.grad(lambda medium: -medium.musp)(TISSUE)
    assert (gradient.mus, gradient.g, gradient.n) == pytest.approx((-0.1, 10, 1.4))
    batch = jax.vmap(lambda mua: Medium(mua, 1))(jnp.ones((3, 4)))
    assert batch.mua.shape == (3, 4)


def test_repr():
    assert repr(TISSUE.paint(MASK, mua=0.03)) == (
        "Medium(mua=0.01 to 0.03 in 4 cells, mus=10, g=0.9, n=1.4)"
    )


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: Medium([0, -1], 1), "mua must not be negative, got -1 in cell 1"),
        (lambda: Medium(0, np.nan), "mus must be finite"),
        (lambda: Medium(1j, 1), "real"),
        (lambda: Medium(0, 1, g=1), "between -1 and 1"),
        (lambda: Medium(0, 1, n=0.9), "1 or more"),
        (lambda: Medium(0, 1, n=[[1, 1.4]]), "one number"),
        (lambda: Medium([1, 2], [1, 2, 3]), "same mesh"),
        (lambda: Medium(np.ones((2, 2)), 1), "one per cell"),
        (lambda: Medium(np.sin, 1), "mesh.average"),
        (lambda: Medium.from_reduced(0, 1, g=1), "between -1 and 1"),
        (lambda: Medium.from_scaled(1, 2, 1), "sigma_t"),
        (lambda: Medium.from_scaled(1, 1, 0), "eps"),
        (lambda: TISSUE.paint([1, 2], mua=1), "boolean"),
        (lambda: TISSUE.paint(MASK & False, mua=1), "empty"),
        (lambda: TISSUE.paint(MASK, mua=[1, 2, 3]), "same mesh"),
        (lambda: TISSUE.paint(MASK), "nothing"),
        (lambda: TISSUE.replace(musp=1), "fields"),
        (lambda: jax.grad(lambda n: Medium(0, 1, n=n).mus)(1.4), "plain number"),
    ],
)
def test_mistakes(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_gradient_has_no_reduced_scattering():
    gradient = jax.grad(lambda medium: -medium.musp)(TISSUE)
    with pytest.warns(UserWarning, match="derivative by musp"):
        _ = gradient.musp
