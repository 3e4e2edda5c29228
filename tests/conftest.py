import os

import pytest

if "PYTEST_XDIST_WORKER" in os.environ:  # each has one core, and idle threads would spin on the other's
    os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(autouse=True, scope="session")
def kernel_cache(tmp_path_factory):
    """No test reads or writes the user's own. The processes of one run share theirs."""
    own = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MPCCGEN_CACHE", str((own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "kernels"))
        yield


def pytest_collection_modifyitems(items):
    """PyTorch and JAX stay in the process, where they would count against other tests' memory limits."""
    items.sort(key=lambda item: item.path.name == "test_libraries.py")
