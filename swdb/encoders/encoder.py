"""What every encoder provides, and how it is compared with a stored fingerprint."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, Literal, TypeAlias

from swdb.encoders.fingerprints import Fingerprint, Sample, Vector, distance, sample_of
from swdb.vectors import Batch

# These are the settings of a collection that can name an encoder.
Setting: TypeAlias = Literal["encoder", "dense"]


class Fingerprinted(ABC):
    """An encoder of sparse or dense vectors. It is safe to share between threads.

    Attributes:
        setting: the setting of a collection that names such an encoder.
        identity: whatever must stay exactly the same and might not show in a few probes, such as
            a hash of a model's vocabulary, or the version of a stemmer's rules.
        probes: the texts whose vectors go into a new fingerprint.
        tolerance: the largest `distance` from a fingerprint that rounding can explain.
        most_terms: the number of terms to which the encoder cuts a vector, if it does.
        is_repeatable: whether the encoder is known to give the same vectors in every process.
    """

    setting: ClassVar[Setting]
    identity: str
    probes: Sequence[str]
    tolerance: float
    most_terms: int | None = None
    is_repeatable = False

    def __init__(self, name: str) -> None:
        self.name = name
        self._fingerprint: bytes | None = None
        self._matched: set[bytes] = set()

    @property
    def label(self) -> str:
        """How a message refers to it."""
        return f"the {'dense model' if self.setting == 'dense' else 'encoder'} {self.name!r}"

    @abstractmethod
    def probe(self, text: str, *, is_query: bool) -> Vector:
        """Returns the vector of one short text, in a way that no release of swdb may change."""

    def check_repeatable(self, own: Fingerprint) -> None:
        """Raises `InputError` if another process would not get this fingerprint.

        Only an encoder that does not start out as `is_repeatable` has to provide this.
        """
        raise NotImplementedError

    def fingerprint(self) -> bytes:
        """Returns the fingerprint to store, or raises `InputError` if it is not repeatable."""
        if self._fingerprint is None:
            samples = [
                sample_of(text, is_query, self.probe(text, is_query=is_query))
                for text in self.probes
                for is_query in (False, True)
            ]
            own = Fingerprint(self.identity, samples)
            if not self.is_repeatable:
                self.check_repeatable(own)
                self.is_repeatable = True
            self._fingerprint = own.to_bytes()
            self._matched.add(self._fingerprint)
        return self._fingerprint

    def matches(self, stored: bytes) -> bool:
        """Tells whether this is the encoder that the stored fingerprint was taken from."""
        if stored not in self._matched:
            other = Fingerprint.from_bytes(stored)
            if other.identity != self.identity or self.distance(other.samples) > self.tolerance:
                return False
            self._matched.add(stored)
            self.is_repeatable = True
        return True

    def distance(self, samples: Sequence[Sample]) -> float:
        """Encodes the samples' texts again, and returns how far their vectors have moved."""
        vectors = [self.probe(sample.text, is_query=sample.is_query) for sample in samples]
        return distance(samples, vectors, self.most_terms)


class Encoder(Fingerprinted):
    """Turns texts into sparse vectors.

    Attributes:
        count: for BM25, a function that counts the terms of a text, which gives a query's vector.
    """

    setting: ClassVar[Setting] = "encoder"
    count: Callable[[str], Vector] | None = None

    @abstractmethod
    def encode(self, texts: Sequence[str], *, queries: bool, as_ints: bool) -> list[Vector]:
        """Returns a vector for each text. `as_ints` asks for int terms, if the encoder has them."""

    def encode_batch(self, texts: Sequence[str], *, as_ints: bool) -> Batch | list[Vector]:
        """Encodes the texts of records. An encoder returns a `Batch` if that is faster for it."""
        return self.encode(texts, queries=False, as_ints=as_ints)


class BuiltIn(Encoder):
    """An encoder that is part of swdb. It is loaded only once, and its terms are always strings."""

    is_repeatable = True
    count: Callable[[str], Vector]

    def encode(self, texts: Sequence[str], *, queries: bool, as_ints: bool) -> list[Vector]:
        return [self.probe(text, is_query=queries) for text in texts]
