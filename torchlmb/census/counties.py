"""Counties whose codes have changed while their tracts kept their numbers."""

from collections import defaultdict
from collections.abc import Collection

from torchlmb.errors import listing

# The codes before and after.
_CHANGES = (
    # Connecticut's eight counties gave way to nine planning regions in 2022.
    ({f"09{code:03}" for code in range(1, 16, 2)}, {f"09{code}" for code in range(110, 200, 10)}),
    ({"02261"}, {"02063", "02066"}),  # Valdez-Cordova, split in 2019
    ({"02270"}, {"02158"}),  # Wade Hampton, renamed Kusilvak in 2015
    ({"46113"}, {"46102"}),  # Shannon, renamed Oglala Lakota in 2015
)
_SIDE = {
    county: (change, side)
    for change, sides in enumerate(_CHANGES)
    for side in (0, 1)
    for county in sides[side]
}


def recoded(codes: Collection[str], known: Collection[str]) -> dict[str, str]:
    """The id in `known` of each tract or block group in `codes` that has its county's other code there.

    A number that either side has twice, as the tracts of open water do, is left alone.
    """
    ours, theirs = _by_number(codes), _by_number(known)
    return {
        min(same): min(other)
        for (change, side, number), same in ours.items()
        if len(same) == len(other := theirs.get((change, 1 - side, number), set())) == 1
        and (change, side, number) not in theirs
        and (change, 1 - side, number) not in ours
    }


def recoding_notice(what: str, changes: dict[str, str]) -> str:
    pairs = listing((f"{old} as {new}" for old, new in changes.items()), 3)
    return (
        f"{what}: places whose county code has changed, as Connecticut's did in 2022, were matched by tract "
        f"number: {len(changes):,} ({pairs})."
    )


def areas(codes: Collection[str]) -> dict[str, str]:
    """The area within which each id can be compared with others: as a rule, its county.

    Where both codes of a county are in use it is the tract's number without the suffix that a split adds.
    """
    sides = {_SIDE[code[:5]] for code in codes if len(code) >= 11 and code[:5] in _SIDE}
    mixed = {county for county, (change, side) in _SIDE.items() if {(change, 0), (change, 1)} <= sides}
    return {code: code[:2] + code[5:9] if code[:5] in mixed else code[:5] for code in codes}


def _by_number(codes: Collection[str]) -> dict[tuple[int, int, str], set[str]]:
    found = defaultdict(set)
    for code in codes:
        if len(code) >= 11 and code[:5] in _SIDE:
            found[(*_SIDE[code[:5]], code[5:])].add(code)
    return dict(found)
