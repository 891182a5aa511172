"""Fit one catalogue under several choices of trusted rows, and tabulate σ_e.

python inference/split_sweep.py OUTPUT [CATALOG...]

Without a catalogue, the paper's simulation is fitted. Edit SPLITS to suit your own; the names of
the paper's splits, such as "polar-caps", can stand among them.
"""

import sys
from pathlib import Path

import ppl_faraday as pf

MODEL = pf.Model()
SPLITS = [
    pf.Split(name="both-caps", vip=(pf.Rule(abs_b_min=70),)),
    pf.Split(name="north-cap", vip=(pf.Rule(b_min=70),)),
    "all-vip",
]


def main(output: Path, paths: list[str], model: pf.Model = MODEL) -> None:
    catalog = pf.read_catalog(paths) if paths else pf.simulate().catalog
    table = pf.fit_splits(catalog, output, splits=SPLITS, model=model, progress=True)
    print(table["split", "n_vip", "sigma_e", "sigma_e_low", "sigma_e_high"])
    print(f"The figures are in {output / 'splits.html'}")


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1].startswith("-"):
        sys.exit(__doc__)
    main(Path(sys.argv[1]), sys.argv[2:])
