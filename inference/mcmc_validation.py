"""Check a saved fit against NUTS, and say where its point estimates hold.

python inference/mcmc_validation.py FIT_FOLDER

full_catalogue.py makes such a folder. An interrupted run resumes.
"""

import sys
from pathlib import Path

import ppl_faraday as pf


def main(folder: Path, lmax: int | None = None, draws: int | None = None) -> None:
    pf.sample(folder, lmax=lmax, draws=draws, progress=True)
    print(pf.compare(folder))
    print(f"The figures are in {folder / 'mcmc' / 'comparison.html'}")


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    main(Path(sys.argv[1]))
