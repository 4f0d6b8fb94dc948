"""The table's refusals, and that its sample covers what it claims to."""

from itertools import combinations, cycle

import pytest

from tests.cases import ROOT
from tests.transformations.calls import CALLS
from tests.transformations.stacks import STACKS
from tests.transformations.table import GROUPS, UNTRANSFORMED, Cell, covering, every_cell

REFUSED = [
    Cell(*cell[:4], *stack)
    for cell, stack in zip([cell for cell in UNTRANSFORMED if cell.refusal], cycle(STACKS))
]


def test_the_sample_covers_every_pair_that_works():
    def pairs(cells):
        every = {pair for cell in cells for pair in combinations(enumerate(cell), 2)}
        return {(a, b) for a, b in every if a[1] and b[1]}

    assert pairs(covering(2)) == pairs(cell for cell in every_cell() if not cell.refusal)
    assert sorted(call for calls in GROUPS.values() for call in calls) == sorted(CALLS)


def test_the_manual_has_the_counts():
    cells, page = every_cell(), (ROOT / "docs/transformations.md").read_text("utf-8")
    refused = sum(bool(cell.refusal) for cell in cells)
    assert f"{len(cells):,} cells, of which {refused:,} are refused" in page
    assert f"{len(covering(2))} seeded cells" in page


@pytest.mark.parametrize("cell", {(c.call, c.refusal): c for c in REFUSED}.values(), ids=str)
def test_each_refusal(cell):
    cell.trace()


@pytest.mark.slow
@pytest.mark.parametrize("call", sorted({cell.call for cell in REFUSED}))
def test_refusals_in_every_form_and_batch(call):
    for cell in REFUSED:
        if cell.call == call:
            cell.trace()
