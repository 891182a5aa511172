"""Rows whose l and b disagree with their ra and dec: which pair the evidence supports."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ppl_faraday._types import Floats, Ints, Mask
from ppl_faraday.catalog.columns import Roles
from ppl_faraday.catalog.frames import B1950, GALACTIC, ICRS
from ppl_faraday.catalog.matching import nearest, separation
from ppl_faraday.catalog.source import counted
from ppl_faraday.catalog.values import as_text

Pair = tuple[Floats, Floats]

#: In degrees. Published l and b are often rounded, which alone can move them by 0.07°.
DISAGREEMENT, _ROUNDING = 0.1, 0.07

#: A source of another input within so many arcseconds supports a position, besides that rounding.
_SUPPORT = 60.0

_MOST_NAMES = 20_000  # looked at, as each costs a regular expression
_IAU_NAME = re.compile(r"(?<![\d.])([JB]?)(\d\d)(\d\d)[\d.]*([-+])(\d\d)(\d\d|\d|)")
_GALACTIC_NAME = re.compile(r"(?<![A-Za-z])G(\d{1,3}\.\d+)([-+]\d\d?\.\d+)")
#: The steps in degrees to which catalogues round a position, and how many rows show one.
_STEPS, _SAMPLE = (1.0, 0.1), 1000

#: Names speak for a whole table if so many support one pair, and this many times as many as the
#: other. One or two can be misprints.
_FEWEST_VOTES, _MAJORITY = 3, 20

_NAME_STEP = 0.1  # degrees; a name such as G184.5-5.8 may be cut off at its first decimal
_WHOLE = 1e-3  # of a step; single precision leaves less than this


class Disputed(NamedTuple):
    """Rows with two positions, as Galactic degrees of shape (2 positions, 2 angles, rows)."""

    rows: Ints
    positions: Floats

    @classmethod
    def none(cls) -> "Disputed":
        """No such row."""
        return cls(np.zeros(0, int), np.zeros((2, 2, 0)))

    def cross_match(self, l: Floats, b: Floats) -> tuple[Mask, Floats]:
        """Which rows have a source at (l, b) near just one of their positions, and that one."""
        reach = _SUPPORT + 3600 * _ROUNDING * (_step(*self.positions[0]) >= _STEPS[-1]) * np.array(
            [1, 0]
        )
        apart = np.array([nearest(lon, lat, l, b)[1] for lon, lat in self.positions])
        near = apart <= reach[:, None]
        return near[0] != near[1], np.where(near[0], self.positions[0], self.positions[1])


def reconcile(
    roles: Roles, stated: Pair, other: Pair, equatorial: Pair, insist: bool
) -> tuple[Disputed, bool]:
    """Mend the `given` l and b in place from the `other` ones, which ra and dec give.

    Returns the rows that stay disputed, which become NaN, and whether the pairs could be compared.

    Args:
        insist: the user has chosen l and b, which then stand.
    """
    (l, b), source = stated, roles.source
    apart = separation(*stated, *other)
    if (gaps := np.isnan(l + b) & ~np.isnan(other[1])).any():
        l[gaps], b[gaps] = other[0][gaps], other[1][gaps]
        source.notes.append(f"took the position from ra and dec in {counted(gaps.sum())}.")
    rows, compared = np.flatnonzero(apart > DISAGREEMENT), int(np.isfinite(apart).sum())
    if not len(rows):
        return Disputed.none(), compared > 0
    worst = rows[np.argmax(apart[rows])]
    message = (
        f"l and b disagree with ra and dec by over {DISAGREEMENT:g}° in {counted(len(rows))}, most "
        f"in row {worst + 1} ({apart[worst]:.2f}°)."
    )
    if insist:
        source.warnings.append(f"{message} Used l and b, as you chose.")
        return Disputed.none(), False

    positions = np.array([[angle[rows] for angle in pair] for pair in (stated, other)])
    steps = [
        _step(*(angle[~np.isnan(apart)][:_SAMPLE] for angle in p)) for p in (stated, equatorial)
    ]
    ra, dec = (angle[rows] for angle in equatorial)
    names: list[str] = (
        as_text(roles["source_id"][rows[:_MOST_NAMES]]).tolist() if "source_id" in roles else []
    )
    choice = np.full(len(rows), -1)  # which of the positions
    for why, supported in _evidence(positions, ra, dec, names, steps, len(rows) > compared / 2):
        for which, pair in enumerate(("l and b", "ra and dec")):
            if (new := (supported == which) & (choice < 0)).any():
                choice[new] = which
                message += f" Used {pair} in {counted(new.sum())}: {why}."
    source.warnings.append(message)
    l[rows], b[rows] = np.where(choice < 0, np.nan, np.where(choice == 0, *positions))
    return Disputed(rows[choice < 0], positions[..., choice < 0]), True


def _evidence(
    positions: Floats, ra: Floats, dec: Floats, names: list[str], steps: list[float], most: bool
) -> Iterator[tuple[str, Ints]]:
    """Each kind of evidence, strongest first, and the position it supports in each row, or −1.

    Args:
        steps: to which each pair of the table is rounded, in degrees.
        most: whether most of the table's rows disagree.
    """
    (l, b), count = positions[0], len(ra)

    def agree(one: Pair | Floats, other: Pair | Floats) -> Mask:
        return separation(*one, *other) <= DISAGREEMENT

    yield (
        "the others are zero",
        np.select([(ra == 0) & (dec == 0), (l == 0) & (b == 0)], [0, 1], -1),
    )
    rounded = separation(*positions[0], *positions[1]) <= np.sqrt(2) * max(steps)
    finer = int(np.argmin(steps)) if steps[0] != steps[1] else 0
    yield "the others are rounded", np.where(rounded, finer, -1)
    by_name = np.pad(_by_name(names, positions), (0, count - len(names)), constant_values=-1)
    yield "the source's name says so", by_name
    flipped = (np.abs(dec) < 1) & agree(positions[0], ICRS.to_galactic(ra, -dec))
    yield "the others lost the sign of a declination", np.where(flipped, dec < 0, -1)
    if not most:
        return
    votes = np.bincount(by_name + 1, minlength=3)[1:]
    if votes.max() >= max(_FEWEST_VOTES, _MAJORITY * votes.min()):
        yield "the names of other rows say so", np.full(count, np.argmax(votes))
    radians = np.degrees([ra, np.clip(dec, -np.pi / 2, np.pi / 2)])
    for why, which, (one, other) in (
        ("ra is in hours", 0, (positions[0], ICRS.to_galactic(15 * ra, dec))),
        ("ra and dec are in radians", 0, (positions[0], ICRS.to_galactic(*radians))),
        ("ra and dec are B1950", 0, (positions[0], B1950.to_galactic(ra, dec))),
        ("l and b are in radians", 1, (np.degrees(positions[0]), positions[1])),
        ("l and b are swapped", 1, (positions[0, ::-1], positions[1])),
    ):
        if (fits := agree(one, other)).mean() > 0.5:
            yield f"they agree if {why}", np.where(fits, which, -1)


def _step(lon: Floats, lat: Floats) -> float:
    """The step in degrees to which either angle is rounded, or 0 if that is finer than a tenth."""
    for step in _STEPS:
        if any(np.all(np.abs(x / step - np.round(x / step)) < _WHOLE) for x in (lon, lat)):
            return step
    return 0.0


def _by_name(names: list[str], positions: Floats) -> Ints:
    """Which position lies in the box of a name such as 0003-003, J1229+4545 or G184.5-5.8."""
    boxes = [_boxes(name) for name in names]
    if not any(boxes):
        return np.full(len(names), -1)
    misses = np.full((2, len(names)), np.inf)
    for frame in ICRS, B1950, GALACTIC:
        rows = [row for row, row_boxes in enumerate(boxes) if frame in row_boxes]
        for which in range(2 * bool(rows)):
            position = GALACTIC.coordinates(*positions[which][:, rows])
            position = position.transform_to(frame.coordinates(0, 0).frame).spherical
            lon, lat, width, height = np.array([boxes[row][frame] for row in rows]).T
            across = np.abs((position.lon.deg - lon + 180) % 360 - 180) - width
            miss = np.maximum(
                across * np.cos(np.radians(lat)), np.abs(position.lat.deg - lat) - height
            )
            misses[which, rows] = np.minimum(misses[which, rows], miss)
    inside = misses <= _ROUNDING
    return np.where(inside[0] != inside[1], inside[1], -1)


def _boxes(name: str) -> dict[object, tuple[float, ...]]:
    """The centre and half-sizes of the name's box in degrees, in each frame that it may have."""
    if match := _GALACTIC_NAME.search(name):
        return {GALACTIC: (float(match[1]), float(match[2]), _NAME_STEP, _NAME_STEP)}
    if not (match := _IAU_NAME.search(name)):
        return {}
    kind, hours, minutes, sign, whole, part = match.groups()
    height = (1, 0.1, 1 / 60)[len(part)]  # its last digit is a degree, a tenth or a minute
    lat = int(whole) + (int(part or 0) + 0.5) * height
    box = (
        15 * int(hours) + (int(minutes) + 0.5) / 4,
        -lat if sign == "-" else lat,
        1 / 8,  # half a minute of time
        height / 2,
    )
    return dict.fromkeys({"J": [ICRS], "B": [B1950]}.get(kind, [ICRS, B1950]), box)
