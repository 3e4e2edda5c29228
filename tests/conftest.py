import pytest


@pytest.fixture(autouse=True, scope="session")
def kernel_cache(tmp_path_factory):
    """No test reads or writes the user's own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MPCCGEN_CACHE", str(tmp_path_factory.mktemp("kernels")))
        yield
