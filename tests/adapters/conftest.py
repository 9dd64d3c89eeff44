import pytest

from .campaigns import Campaign


@pytest.fixture
def campaign(dia, sqlite):
    return Campaign(dia, sqlite)


@pytest.fixture
def on_both(dia, database):
    return Campaign(dia, database)
