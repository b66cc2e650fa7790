import numpy as np
import pytest
from numpy.testing import assert_allclose

from fastttkf.kernels import fourier
from tests.kernels.harness import exposed

pytestmark = pytest.mark.slow
forward = exposed(lambda *given: fourier.forward(*given))
inverse = exposed(lambda *given: fourier.inverse(*given))


@pytest.mark.parametrize("size", fourier.SIZES)
def test_transforms_equal_numpys(size, rng):
    fields = rng.standard_normal((3, size, size), np.float32)
    shifted = fields * np.exp(-1j * np.pi * np.arange(size) / size)[:, None]
    expected = np.fft.fft2(shifted)[:, : size // 2].swapaxes(1, 2)
    parts = np.stack([expected.real, expected.imag], axis=1).astype(np.float32, "C")
    tables = fourier.Tables(*fourier.tables(size), np.empty(2 * size**2, np.float32))
    spectra, back = np.empty_like(parts), np.empty(fields.size, np.float32)
    forward(fields[:2].copy(), tables, spectra)
    assert_allclose(spectra[:2], parts[:2], atol=1e-5 * size)
    inverse(parts, tables, back)
    assert_allclose(back[fourier.places(size)], fields, atol=1e-5)
