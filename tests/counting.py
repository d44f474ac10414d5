"""Counts the work that searches do."""

from swdb.search import running


def lines_read(structure, search, *arguments, **options):
    before = sum(searcher.lines()[structure] for searcher in running._idle)
    search(*arguments, **options)
    return sum(searcher.lines()[structure] for searcher in running._idle) - before
