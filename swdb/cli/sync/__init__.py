"""`swdb import --sync`, which makes a collection match a folder."""
