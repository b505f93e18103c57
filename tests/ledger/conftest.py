import pytest

from testbed.shop import Shop


@pytest.fixture
def shop(start):
    """A shop on a new service with these flags. Its states are labels of a table, which is learned at once."""
    return lambda *flags, **options: Shop(start, "--state", "basket", "--bin", "basket=25", *flags, **options)
