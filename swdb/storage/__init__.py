"""The only code that touches LMDB: transactions, arrays, records, terms and manifests."""
