"""No files import each other in a circle, not even for types."""

from graphlib import TopologicalSorter

import grimp


def test_the_imports_have_an_order():
    graph = grimp.build_graph("mmlearn", "baselines", cache_dir=None)
    # A package's own file only gathers its public names.
    files = {name for name in graph.modules if not graph.find_children(name)}
    imports = {name: graph.find_modules_directly_imported_by(name) & files for name in files}
    order = list(TopologicalSorter(imports).static_order())
    assert order.index("mmlearn.cell.queues") < order.index("mmlearn.cell.loop")
