"""The table's cells for a filter that stops, goes on, or looks ahead."""

import pytest

from tests.transformations.table import GROUPS, sample_of


@pytest.mark.slow
@sample_of(*GROUPS["steps"])
def test_values(cell):
    cell.check()
