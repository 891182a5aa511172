"""What was read and what was left out, in numbers."""

from collections import Counter
from typing import Any

import numpy as np

from ppl_faraday.catalog.table import Catalog
from ppl_faraday.catalog.values import as_levels


def summarize(catalog: Catalog) -> dict[str, Any]:
    """Counts and statistics in plain types, ready for JSON. Statistics cover the rows kept."""
    lost = Counter(catalog.dropped.iterrows("catalog", "reason")) + Counter(catalog.unlisted)
    lost = Counter({(str(name), str(reason)): count for (name, reason), count in lost.items()})
    levels, index = as_levels(
        catalog.catalog[:1] if catalog.catalog.strides == (0,) else catalog.catalog
    )
    sizes = np.bincount(index) if len(levels) > 1 else [len(catalog)]
    kept, reasons = (
        Counter(dict(zip(levels.tolist(), map(int, sizes), strict=True))),
        Counter[str](),
    )
    names = sorted({*kept, *(name for name, _ in lost)})
    catalogs: dict[str, Any] = {name: {"n_sources": kept[name], "dropped": {}} for name in names}
    for (name, reason), count in lost.items():
        catalogs[name]["dropped"][reason] = count
        reasons[reason] += count
    statistics = {"mean": np.mean, "min": np.min, "median": np.median, "max": np.max}
    return {
        "n_sources": len(catalog),
        "n_dropped": catalog.n_dropped,
        "n_vip": None if catalog.vip is None else int(catalog.vip.sum()),
        **{
            f"{label}_{name}": float(statistic(getattr(catalog, name)))  # type: ignore[operator]
            for label, statistic in statistics.items()
            for name in ("l", "b", "rm", "rm_err")
        },
        "dropped": dict(reasons),
        "catalogs": catalogs,
        "inputs": list(catalog.inputs),
        "notes": list(catalog.notes),
        "warnings": list(catalog.warnings),
    }
