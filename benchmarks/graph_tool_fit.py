"""Fit graph-tool's nested block model. This runs under a Python that has graph-tool.

python3 benchmarks/graph_tool_fit.py CELLS.npz LABELS.npz SEED
"""

import sys
import time

import graph_tool.all as gt
import numpy as np

if __name__ == "__main__":
    cells, seed = np.load(sys.argv[1]), int(sys.argv[3])
    m, n = cells["shape"]
    gt.seed_rng(seed + 1)  # A seed of 0 would be taken from the system.
    np.random.seed(seed)
    graph = gt.Graph(directed=False)
    graph.add_vertex(m + n)
    graph.add_edge_list(np.column_stack([cells["rows"], cells["columns"] + m]))
    side = graph.new_vertex_property("int", vals=np.arange(m + n) >= m)
    start = time.perf_counter()
    state = gt.minimize_nested_blockmodel_dl(graph, state_args={"clabel": side, "pclabel": side})
    seconds, labels = time.perf_counter() - start, state.get_bs()[0]
    np.savez(sys.argv[2], rows=labels[:m], columns=labels[m:], seconds=seconds)
