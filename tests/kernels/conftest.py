import pytest

from uvlearn._kernels import simd


@pytest.fixture(params=simd.variants(), autouse=True)
def variant(request):
    """Every test in this folder runs in each instruction set."""
    simd.use_variant(request.param)
    yield
    simd.use_variant(simd.variants()[0])
