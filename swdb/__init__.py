"""swdb: an embedded database for learned sparse vectors."""

__version__ = "0.1.0"
