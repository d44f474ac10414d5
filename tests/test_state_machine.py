"""Every operation, in any order, against a dict and brute force."""

import asyncio
import shutil
import signal
import tempfile
from collections import Counter
from contextlib import ExitStack, suppress
from types import SimpleNamespace
from unittest.mock import patch

import filter_model
import numpy as np
import pytest
import ranking_model
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from model import assert_exact, assert_sound, kinds_of, scores

import swdb
from swdb.merging import policy
from swdb.merging.merge import Merging
from swdb.rebuilding import large_updates
from swdb.results import with_dense
from swdb.system.work import Work


def unnamed(strategy):
    """Hypothesis takes the repr of its rules at most steps, which for these would take seconds."""
    return st.composite(lambda draw: draw(strategy))()


metadata = unnamed(filter_model.metadata)
ids = st.integers(0, 40) | filter_model.ids
vectors = st.dictionaries(
    st.integers(0, 9), st.sampled_from([-2, -0.5, 0.25, 1, 1.5, 3]), max_size=5
)
dense_vectors = st.sampled_from([None, *np.float32([[1, 0], [0, 1], [-2, 0.5], [3, 4], [1, -1]])])
records = st.builds(
    with_dense,
    st.builds(swdb.Record, ids, vectors, metadata, st.none() | st.just("text")),
    dense_vectors,
)
batches = st.lists(records, min_size=1, max_size=12)
filters = st.none() | unnamed(filter_model.filters)
BUILD = swdb.BuildParams(list_size=3, block_size=2, knn=2, wave_rows=8, buffer_rows=3)
reached = Counter()


class Rollback(Exception):
    pass


class Machine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.path = tempfile.mkdtemp()
        self.model = {}
        self.open_transactions = []
        self.db = None

    @initialize(
        precision=st.sampled_from(["float32", "float16"]),
        metric=st.sampled_from(["cosine", "dot", None]),
        first=batches,
    )
    def start(self, precision, metric, first):
        self.metric = metric
        self.reopen(precision=precision, build=BUILD, dense=metric and 2, metric=metric)
        self.upsert(first)

    def teardown(self):
        while self.open_transactions:
            self.end_transaction(commit=True)
        if self.db is not None:
            problems = self.db.check()
            self.db.close()
            assert problems == []
        shutil.rmtree(self.path)

    def write(self, method, batch):
        ids, vectors, metadata, texts = zip(*batch, strict=True)
        method(ids, vectors, metadata=metadata, texts=texts, dense=self.dense_of(batch))

    def dense_of(self, records):
        """A collection without dense vectors is given none of those in the model."""
        return [None if x.dense is None or not self.metric else x.dense.tolist() for x in records]

    @rule(batch=batches)
    def upsert(self, batch):
        self.write(self.docs.upsert, batch)
        self.model |= {record.id: record for record in batch}

    @rule(batch=batches)
    def add(self, batch):
        new = {record.id: record for record in batch}
        if len(new) < len(batch) or new.keys() & self.model.keys():
            with pytest.raises(swdb.DuplicateIdError):
                self.write(self.docs.add, batch)
        else:
            self.write(self.docs.add, batch)
            self.model |= new

    @precondition(lambda self: self.model)
    @rule(pick=st.integers(0), vector=st.none() | vectors, value=st.none() | st.integers(0, 2))
    def update(self, pick, vector, value):
        old = list(self.model.values())[pick % len(self.model)]
        self.docs.update(
            old.id, metadata={"a": value}, **{} if vector is None else {"vector": vector}
        )
        metadata = {name: x for name, x in (old.metadata or {}).items() if name != "a"}
        metadata |= {} if value is None else {"a": value}
        self.model[old.id] = old._replace(
            vector=old.vector if vector is None else vector, metadata=metadata
        )

    @rule(
        where=unnamed(filter_model.filters),
        value=st.none() | st.integers(0, 2),
        large=st.booleans(),
    )
    def update_many(self, where, value, large):
        chosen, limit = self.passing(where), SimpleNamespace(most_bytes=lambda: 0)
        with patch.object(large_updates, "policy", limit if large else policy):
            assert self.docs.update_many(where=where, metadata={"a": value}) == len(chosen)
        for old in chosen:
            kept = {name: x for name, x in (old.metadata or {}).items() if name != "a"}
            self.model[old.id] = old._replace(
                metadata=kept | ({} if value is None else {"a": value})
            )

    @rule(field=st.sampled_from(["a", "b", "a.b"]), where=filters)
    def count_by(self, field, where):
        found = self.docs.count_by(field, where)
        assert found == filter_model.counts_by(field, [x.metadata for x in self.passing(where)])
        assert list(found.values()) == sorted(found.values(), reverse=True)

    @precondition(lambda self: self.model and self.metric)
    @rule(pick=st.integers(0), dense=dense_vectors)
    def update_dense(self, pick, dense):
        old = list(self.model.values())[pick % len(self.model)]
        self.docs.update(old.id, dense=dense)
        self.model[old.id] = with_dense(swdb.Record(*old), dense)

    @rule(chosen=st.lists(ids, max_size=4))
    def delete(self, chosen):
        assert self.docs.delete(chosen) == sum(
            self.model.pop(id, None) is not None for id in chosen
        )

    @rule(where=unnamed(filter_model.filters))
    def delete_where(self, where):
        chosen = [record.id for record in self.passing(where) if record.id in range(0, 40, 2)]
        assert self.docs.delete(range(0, 40, 2), where=where) == len(chosen)
        for id in chosen:
            del self.model[id]

    def passing(self, where):
        return [x for x in self.model.values() if filter_model.matches(where, x.id, x.metadata)]

    @rule(where=filters)
    def scan(self, where):
        assert list(self.docs.scan(where)) == self.passing(where)
        assert self.docs.count(where) == len(self.passing(where))

    @rule(query=vectors, k=st.integers(1, 12), where=filters)
    def search(self, query, k, where):
        truth = scores(self.model.values(), query, where)
        exact = self.docs.search(query, k, where=where, recall=1.0)
        assert_exact(exact, truth, k)
        assert [hit.id for hit in exact] == sorted(truth, key=lambda id: -truth[id])[:k]
        assert all(hit[2:] == self.model[hit.id][2:] for hit in exact)
        for params in (None, swdb.SearchParams(query_cut=1)):
            assert_sound(self.docs.search(query, k, where=where, params=params), truth, k)

    @precondition(lambda self: self.metric)
    @rule(query=st.none() | vectors, k=st.integers(1, 12), where=filters)
    def search_with_a_dense_vector(self, query, k, where):
        stored, dense = list(self.model.values()), [0.75, -0.25]
        truth = ranking_model.dense_scores(stored, dense, self.metric, where)
        if query is not None:
            truth = ranking_model.hybrid_scores(stored, query, dense, self.metric, 0.6, where)
        hits = self.docs.search(query, k, where=where, dense=dense, alpha=0.6, recall=1.0)
        best = sorted(truth.values(), reverse=True)[:k]
        for wanted in (best, [truth[hit.id] for hit in hits]):
            assert [hit.score for hit in hits] == pytest.approx(wanted, abs=1e-5)
        reached["a dense hit"] += bool(hits)

    @rule()
    def optimize(self):
        self.docs.optimize()

    @rule(commit=st.booleans())
    def rename(self, commit):
        old, new = self.docs, "other" if self.docs.name == "default" else "default"
        with suppress(Rollback), self.db.transaction():
            self.db.rename(old.name, new)
            assert (self.db.collections(), len(self.db[new])) == ([new], len(self.model))
            with pytest.raises(swdb.NotFoundError):
                len(old)
            if not commit or self.open_transactions:
                raise Rollback
            self.docs = self.db[new]

    @precondition(lambda self: not self.open_transactions)
    @rule(
        precision=st.sampled_from(["float32", "float16"]),
        batch=batches,
        chosen=st.lists(ids, max_size=9),
        moment=st.sampled_from([0, 0.3, 0.5]),
    )
    def alter_while_writing(self, precision, batch, chosen, moment):
        def write_once(share):
            if share >= moment and not written:
                written.append(True)
                self.upsert(batch)
                self.delete(chosen)
                reached["a write during alter"] += share < 0.9

        written = []
        self.db[self.docs.name].alter(precision=precision, progress=write_once)
        assert self.docs.settings["precision"] == precision
        self.scan(None)

    @precondition(lambda self: not self.open_transactions)
    @rule()
    def vacuum(self):
        self.db.vacuum()
        figures, terms = self.docs.stats(), {t for x in self.model.values() for t in x.vector}
        assert (figures["deleted"], figures["terms"]["count"]) == (0, len(terms))

    @precondition(lambda self: not self.open_transactions)
    @rule(batch=batches, chosen=st.lists(ids, max_size=9))
    def merge_while_writing(self, batch, chosen):
        def write_once(share):
            if share > 0.5 and not written:
                written.append(True)
                self.upsert(batch)
                self.delete(chosen)

        written = []
        merging = Merging(self.db._store, self.db[self.docs.name]._collection, None)
        if merge := merging.claim(policy.due_merge):
            merging.run(merge, Work(1, write_once))
            reached["a write during a merge"] += len(written)

    def intrude(self, batch, committed, *, may_write):
        """Acts as code that owns none of what is open on this thread."""
        assert list(self.docs.scan()) == list(committed.values())
        if may_write:
            self.upsert(batch)
            assert list(self.docs.scan()) == list(self.model.values())
        else:
            with pytest.raises(swdb.BusyError):
                self.write(self.docs.upsert, batch)

    def committed(self):
        return self.open_transactions[0][1] if self.open_transactions else self.model

    @rule(batch=batches)
    def write_from_a_signal_handler(self, batch):
        def handle(number, frame):
            self.intrude(batch, self.committed(), may_write=not self.open_transactions)
            reached["a signal in a transaction"] += bool(self.open_transactions)

        before = signal.signal(signal.SIGUSR1, handle)
        try:
            signal.raise_signal(signal.SIGUSR1)
        finally:
            signal.signal(signal.SIGUSR1, before)

    @precondition(lambda self: self.model)
    @rule(batch=batches)
    def write_from_inside_an_update(self, batch):
        machine, old = self, next(iter(self.model.values()))

        class Changes(dict):
            def items(self):
                with suppress(swdb.BusyError):
                    machine.upsert([x for x in batch if x.id != old.id] or [old])
                reached["a write inside a write"] += 1
                return super().items()

        self.docs.update(old.id, metadata=Changes())
        self.model[old.id] = old._replace(metadata=old.metadata or {})

    @precondition(lambda self: not self.open_transactions)
    @rule(mine=batches, theirs=batches, commit=st.booleans(), snapshot=st.booleans())
    def write_from_another_task(self, mine, theirs, commit, snapshot):
        before = dict(self.model)

        async def hold():
            if snapshot:
                with self.db.snapshot():
                    await asyncio.sleep(0)
                    assert list(self.docs.scan()) == list(before.values())
                return
            with suppress(Rollback), self.db.transaction():
                self.upsert(mine)
                await asyncio.sleep(0)
                assert list(self.docs.scan()) == list(self.model.values())
                if not commit:
                    self.model = before
                    raise Rollback

        async def intrude():
            self.intrude(theirs, before, may_write=snapshot)

        async def both():
            await asyncio.gather(hold(), intrude())

        asyncio.run(both())

    @precondition(lambda self: len(self.open_transactions) < 2)
    @rule()
    def begin_transaction(self):
        stack = ExitStack()
        stack.enter_context(self.db.transaction())
        self.open_transactions.append((stack, dict(self.model)))

    @precondition(lambda self: self.open_transactions)
    @rule(commit=st.booleans())
    def end_transaction(self, commit):
        stack, before = self.open_transactions.pop()
        if commit:
            stack.close()
        else:
            with pytest.raises(Rollback), stack:
                raise Rollback
            self.model = before
            reached["a rollback"] += 1

    @precondition(lambda self: not self.open_transactions)
    @rule(maintenance=st.sampled_from(["manual", "manual", "background"]))
    def reopen(self, maintenance="manual", **settings):
        if self.db is not None:
            self.db.close()
        self.db = swdb.open(self.path, durability="off", maintenance=maintenance)
        self.docs = self.db.collection(*self.db.collections(), **settings)

    @invariant()
    def agrees_with_the_model(self):
        assert len(self.docs) == len(self.model)
        stored = self.docs.get_many(list(self.model))
        assert stored == list(self.model.values())
        dense = [None if x.dense is None else x.dense.tolist() for x in stored]
        assert dense == self.dense_of(self.model.values())
        reached[" ".join(sorted(set(kinds_of(self.docs))))] += 1


def test_any_sequence_of_operations_agrees_with_the_model():
    # Shrinking a failure takes many minutes, and the steps that led to it are printed anyway.
    options = settings(max_examples=80, stateful_step_count=40, phases=[Phase.generate])
    run_state_machine_as_test(Machine, settings=options)
    wanted = ["buffer flat wave", "a rollback", "a write during a merge", "a dense hit"]
    wanted += ["a signal in a transaction", "a write inside a write", "a write during alter"]
    assert [x for x in wanted if not reached[x]] == []
