"""Computing every group of spots of a plan, once a few have shown that they will fit in memory."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dbs_plugin.engine.influence.spot_groups import Group, GroupDose
from dbs_plugin.engine.memory import free_bytes, require_memory
from dbs_plugin.engine.progress import Progress
from dbs_plugin.engine.source.quadrature import GOLDEN, evenly
from dbs_plugin.engine.workers import Workers

_GROUPS_TO_JUDGE = 8  # of each field
_FIELDS_DIFFER = 8  # at most by about this factor, in their memory per spot
_REMEDY = "choose a coarser --grid, or fewer voxels with --grid-like or --structure"


class Form(NamedTuple):
    """How the groups are kept."""

    name: str
    keep: Callable[[GroupDose], Any]  # what it returns has `spots`, `nbytes`, and `later_bytes` that it will take too


def gathered(
    fields: Sequence[Callable[[], list[Group]]], spot_count: int, form: Form, workers: Workers, done: Progress
) -> list[Any]:
    """Every group in its form. Each of the `fields` lays one out, and gives its groups."""
    kept: list[Any] = []

    def judged(groups: list[Group]) -> tuple[dict[int, Any], float]:
        """A few groups from all through the layers, and the bytes that they suggest for all."""
        places = np.unique((evenly(_GROUPS_TO_JUDGE, np.array([GOLDEN]))[:, 0] * len(groups)).astype(int)).tolist()
        few = workers.run(partial(groups[i].compute, form.keep) for i in places)
        per_spot = sum(one.nbytes + one.later_bytes for one in few) / sum(len(one.spots) for one in few)
        return dict(zip(places, few, strict=True)), per_spot * _spots_in(groups)

    for index, groups_of in enumerate(fields):
        groups = groups_of()
        few, needed_bytes = judged(groups)
        if index == 0 and _FIELDS_DIFFER * needed_bytes * spot_count / _spots_in(groups) > free_bytes():
            needed_bytes += sum(judged(other())[1] for other in fields[1:])  # so that a refusal comes early
        require_memory(needed_bytes + sum(one.later_bytes for one in kept), form.name, _REMEDY)
        done.part(1)(sum(len(one.spots) for one in few.values()) / spot_count)
        others = (group for i, group in enumerate(groups) if i not in few)
        kept += few.values()
        kept += workers.run(
            done.counted(partial(group.compute, form.keep), group.spot_count / spot_count) for group in others
        )
        del groups, others  # the next field's matter needs the memory
    return kept


def _spots_in(groups: list[Group]) -> int:
    return sum(group.spot_count for group in groups)
