"""How a plan cuts the work into jobs, as JSON.

A checkpoint keeps this and a resumed run follows it, so other memory budgets, or the defaults of a
later release, do not orphan the finished jobs.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from dask_mom.grid import Grid
from dask_mom.groups.order import chunks_covering
from dask_mom.local.gathering import Bundle, GatheringPlan
from dask_mom.local.plan import Plan


def batching_of(plan: Plan) -> dict[str, Any]:
    bundles = plan.bundles if isinstance(plan, GatheringPlan) else ()
    return {
        "blocks": [list(sizes) for sizes in plan.blocks.sizes],
        "bundles": [[int(b.partition), b.groups.start, b.groups.stop] for b in bundles],
    }


def with_batching(plan: Plan, batching: Mapping[str, Any]) -> Plan:
    plan = replace(plan, blocks=Grid.from_sizes(batching["blocks"]))
    if not isinstance(plan, GatheringPlan):
        return plan
    rows, bundles = plan.blocks.along(plan.layout.reduced), []
    for index, start, stop in batching["bundles"]:
        regions = plan.partitions[index].covering(range(start, stop))
        bundles.append(Bundle(index, range(start, stop), chunks_covering(rows, regions)))
    return replace(plan, bundles=tuple(bundles))
