"""Printing the replicates of a study."""

import numpy as np
from astropy.table import Table


def print_replicates(replicates):
    """Print each dictionary as it comes, and then the means for each `case`."""
    rows = []
    for row in replicates:
        rows.append(row)
        shown = (f"{k}={v:.3f}" if isinstance(v, float) else f"{k}={v}" for k, v in row.items())
        print(*(text for text in shown if not text.endswith("nan")), flush=True)
    means = Table(rows=rows).group_by("case").groups.aggregate(np.mean)
    means.round(3)
    print("\nMeans over seeds")
    means.pprint_all()
