"""Which rows of a table are totals of the others. Both the name and the number have to say so."""

import math
import re
from typing import NamedTuple

_TOTAL = (
    r"((grand|overall|sub|report) ?-?)?(totals?|sum|summe|gesamt(summe|ergebnis)?|insgesamt|totale|totaal|totalt|totaux"
    r"|suma|soma|somme|razem|celkem|toplam|yhteensä|i alt|合計|総計|合计|总计|總計|합계|총계|итого|итог|всего|overall)"
    r"( (g[eé]n[eé]ral|geral|generale|complessivo))?"
)
_PLAIN = re.compile(rf"[\W_]*{_TOTAL}[\W_]*", re.I)
# "Total views" is a total and "Total Recall" a film, which only their numbers can tell.
_LOOSE = re.compile(rf"[\W_]*({_TOTAL}|all|alle|tous|todos|everything|общий итог)([\W_].*)?|", re.I | re.S)


class CountedRow(NamedTuple):
    position: int
    name: str
    value: float


def may_be_total(name: str) -> bool:
    return bool(_LOOSE.fullmatch(name))


def is_plainly_total(name: str) -> bool:
    return bool(_PLAIN.fullmatch(name))


def find(rows: list[CountedRow], last: int, rest: float, rounded: bool) -> set[int]:
    """The positions of the totals among `rows`. The table ends at `last`, and its other rows add up to `rest`."""

    def is_sum(group: list[CountedRow], times: int = 1) -> bool:
        others = rest + sum(row.value for row in rows if row not in group and row.name)
        return last > len(group) and math.isclose(
            sum(row.value for row in group), times * others, rel_tol=0.01 if rounded else 1e-9
        )

    plain = [row for row in rows if is_plainly_total(row.name) or not row.name]
    ends = [row for row in rows if row.position in (1, last)]
    # Exports that were joined have a total each, and perhaps one more for them all.
    for group, times in (plain, 1), (plain, 2), *(([row], 1) for row in ends if last > 2):
        if len(group) >= times and is_sum(group, times):
            return {row.position for row in group}
    # An export of the top rows only has a total above their sum.
    return {row.position for row in ends if is_plainly_total(row.name) and row.value > rest > 0}
