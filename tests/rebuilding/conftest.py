import pytest

from swdb.storage import keys


@pytest.fixture
def stored_collections():
    """Counts the collections that have any values in a database, with or without a name."""

    def count(db):
        with db._store.read() as reader:
            return len({key[: keys.COLLECTION_BYTES] for key in reader.keys(keys.COLLECTIONS)})

    return count
