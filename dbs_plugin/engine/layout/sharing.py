"""Which thread marches which nodes."""

import math
from collections.abc import Sequence

from dbs_plugin.engine.layout.layers import Bundle, ReadyLayer

_LEAST_NODES_PER_PART = 4
_PARTS_PER_THREAD = 6  # of equal work, if no smaller; with fewer the threads end at different times


def thread_shares(layers: Sequence[ReadyLayer], threads: int) -> list[list[tuple[ReadyLayer, Bundle]]]:
    """Divide the bundles among the threads, splitting the large ones by their nodes.

    Each kind of bundle is divided by itself, as the work of one kind is poorly known in units of another's. A thread
    always gets the same nodes, which makes a run repeat to the last bit.
    """
    shares: list[list[tuple[ReadyLayer, Bundle]]] = [[] for _ in range(threads)]
    bundles = [(ready, bundle) for ready in layers for bundle in ready.bundles]
    for kind in dict.fromkeys((bundle.grid, bundle.is_elastic) for _, bundle in bundles):
        own = [(ready, bundle) for ready, bundle in bundles if (bundle.grid, bundle.is_elastic) == kind]
        works = [ready.node_work * len(bundle.part) for ready, bundle in own]
        most = sum(works) / (threads * (_PARTS_PER_THREAD if kind[0] == "narrow" else 1)) if threads > 1 else math.inf
        parts = []
        for work, (ready, bundle) in zip(works, own, strict=True):
            count = max(min(math.ceil(work / most), len(bundle.part) // _LEAST_NODES_PER_PART), 1)
            parts += [(work / count, ready, bundle._replace(part=bundle.part[i::count])) for i in range(count)]
        loads = [0.0] * threads
        for work, ready, bundle in sorted(parts, key=lambda part: -part[0]):
            thread = loads.index(min(loads))
            loads[thread] += work
            shares[thread].append((ready, bundle))
    return shares
