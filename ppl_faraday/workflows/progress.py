"""Progress bars, on stderr."""

import sys

from tqdm import tqdm

_ON_TERMINAL, _IN_LOG = 0.2, 5  # seconds between redrawings, each of which stays in a log


def progress_bar(label: str, total: int | None, show: bool, *, done: int = 0) -> tqdm:
    """A bar that, in a log file, is redrawn only now and then.

    Jobs finish in bursts, so the time remaining comes from the mean rate.
    """
    pace = {
        "mininterval": _ON_TERMINAL if sys.stderr.isatty() else _IN_LOG,
        "miniters": 1,
        "smoothing": 0,
    }
    return tqdm(desc=label, total=total, initial=done, disable=not show, **pace)
