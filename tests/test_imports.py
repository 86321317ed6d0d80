"""No modules import each other in a circle, not even from inside a function."""

from graphlib import TopologicalSorter

import grimp


def test_there_is_no_circle():
    graph = grimp.build_graph("nwbcomp", exclude_type_checking_imports=True, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    TopologicalSorter(imports).prepare()  # Its error names the modules of a circle.
