"""What makes the suite quick. conftest.py loads this as a plugin."""

import gc
import importlib
import os
import pkgutil
from collections import defaultdict
from contextlib import suppress

import pytest

from mmlearn import kernels
from mmlearn.cli.configs import Configs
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


@pytest.fixture(autouse=True, scope="session")
def our_own_configs_are_merged_once():
    """A command remembers what Hydra has merged. Those that read no user's files can share it."""
    merged, build = defaultdict(dict), Configs.__init__

    def sharing(configs, *arguments, **options):
        build(configs, *arguments, **options)
        if not (configs._main or configs._more):
            configs._merged = merged[str(configs.search_path)]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Configs, "__init__", sharing)
        yield


@pytest.fixture(autouse=True)
def figures(request, monkeypatch):
    """The figures that were built. Only a test marked `renders` makes files of them."""
    built = []
    if not request.node.get_closest_marker("renders"):
        monkeypatch.setattr(plots, "_render", lambda figure, *place: built.append(figure))
    return built
