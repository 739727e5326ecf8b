"""What makes the suite quick. conftest.py loads this as a plugin."""

import gc
import importlib
import os
import pkgutil
from contextlib import suppress

import pytest

from mmlearn import kernels
from mmlearn.kernels.compiling import Kernel
from mmlearn.report import plots


def pytest_collection_finish():
    """The libraries hold half a million objects, which each full collection would visit."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True, scope="session")
def kernels_are_compiled_side_by_side(tmp_path_factory):
    """Each worker takes those that none has taken. Else one would wait while another compiles."""
    if "PYTEST_XDIST_WORKER" not in os.environ:
        return
    shared = tmp_path_factory.getbasetemp().parent
    for module in pkgutil.iter_modules(kernels.__path__, "mmlearn.kernels."):
        for name, value in vars(importlib.import_module(module.name)).items():
            if isinstance(value, Kernel):
                with suppress(FileExistsError):
                    (shared / f"{name}.taken").touch(exist_ok=False)
                    assert value._compiled


@pytest.fixture(autouse=True)
def figures(request, monkeypatch):
    """The figures that were built. Only a test marked `renders` makes files of them."""
    built = []
    if not request.node.get_closest_marker("renders"):
        monkeypatch.setattr(plots, "_render", lambda figure, *place: built.append(figure))
    return built
