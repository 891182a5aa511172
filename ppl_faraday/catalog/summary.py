"""What was read and what was left out, in numbers."""

from collections import Counter
from typing import Any

import numpy as np

from ppl_faraday.catalog.table import Catalog


def summarize(catalog: Catalog) -> dict[str, Any]:
    """Counts and statistics in plain types, ready for JSON. Statistics cover the rows kept."""
    reasons = catalog.dropped["reason"].tolist()
    lost = Counter(zip(catalog.dropped["catalog"].tolist(), reasons, strict=True))
    kept = Counter(catalog.catalog.tolist())
    names = sorted({*kept, *(name for name, _ in lost)})
    catalogs: dict[str, Any] = {name: {"n_sources": kept[name], "dropped": {}} for name in names}
    for (name, reason), count in lost.items():
        catalogs[name]["dropped"][reason] = count
    statistics = {"mean": np.mean, "min": np.min, "median": np.median, "max": np.max}
    return {
        "n_sources": len(catalog),
        "n_dropped": len(reasons),
        "n_vip": None if catalog.vip is None else int(catalog.vip.sum()),
        **{
            f"{label}_{name}": float(statistic(getattr(catalog, name)))  # type: ignore[operator]
            for label, statistic in statistics.items()
            for name in ("l", "b", "rm", "rm_err")
        },
        "dropped": dict(Counter(reasons)),
        "catalogs": catalogs,
        "inputs": list(catalog.inputs),
        "notes": list(catalog.notes),
        "warnings": list(catalog.warnings),
    }
