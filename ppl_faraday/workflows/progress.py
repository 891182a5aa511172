"""Progress bars, on stderr."""

import sys

from tqdm import tqdm


def progress_bar(label: str, total: int | None, show: bool, *, done: int = 0) -> tqdm:
    """A bar that, in a log file, is redrawn only now and then.

    Jobs finish in bursts, so the time remaining comes from the mean rate.
    """
    pace = {"mininterval": 0.2 if sys.stderr.isatty() else 5, "miniters": 1, "smoothing": 0}
    return tqdm(desc=label, total=total, initial=done, disable=not show, **pace)
