"""The table's cells for calls that need no data."""

import pytest

from tests.transformations.table import GROUPS, sample_of


@pytest.mark.slow
@sample_of(*GROUPS["systems"])
def test_values(cell):
    cell.check()
