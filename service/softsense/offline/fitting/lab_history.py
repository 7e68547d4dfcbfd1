"""One measurement's lab results beside the inputs, in the forms that the fitting methods take."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from softsense.estimation.core.arrays import Flags, Integers, Matrix, Vector
from softsense.estimation.fitted.transforms import Transform
from softsense.offline.fitting.candidates import Candidates, Shape, within_grades
from softsense.offline.fitting.marginal_likelihood import Results
from softsense.offline.fitting.process_fit import Process

Term: TypeAlias = tuple[int, Shape]
_BLOCKS = 20


@dataclass(frozen=True)
class LabHistory:
    inputs: Sequence[Vector]  # standardised, with no gaps; for a composite, their trailing means
    samples: Integers  # these four have an entry for each result, oldest first
    times: Integers
    values: Vector
    timing: Vector  # the variance that an error in its sampling time adds
    grades: Vector | None  # for each sample
    signs: Mapping[int, float]  # by input

    @cached_property
    def interval(self) -> float:
        """The usual one between results, in samples."""
        gaps = np.diff(self.samples)
        return float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0

    def take(self, which: Flags | Integers) -> "LabHistory":
        keys = "samples", "times", "values", "timing"
        return replace(self, **{key: getattr(self, key)[which] for key in keys})

    def some(self, most: int) -> Integers:
        """Runs of neighbouring results from all over the record, so that both its slow changes
        and what one result says of the next can be seen."""
        count, length = len(self.samples), most // _BLOCKS
        if count <= most:
            return np.arange(count)
        starts = np.linspace(0, count - length, _BLOCKS).astype(np.int64)
        return np.unique(starts[:, None] + np.arange(length))

    def candidates(self, sources: Sequence[int]) -> Candidates:
        """For the search, which sees only how things vary within each grade."""
        rows = [self.inputs[source] for source in sources]
        return Candidates(
            rows,
            len(self.inputs[0]) if self.inputs else 0,
            self.samples,
            self.interval,
            self._grades,
        )

    def results(self, transform: Transform) -> Results:
        z = within_grades(transform.forward(self.values), self._grades)
        gaps = np.diff(self.samples, prepend=self.samples[0]) / self.interval
        return Results((z - z.mean()) / self.spread(transform), gaps, np.zeros(len(z)))

    def spread(self, transform: Transform) -> float:
        """By which `results` are divided."""
        return float(within_grades(transform.forward(self.values), self._grades).std()) or 1.0

    def columns(self, terms: Sequence[Term], shift: int = 0) -> Matrix:
        """At each result, or so many samples after it."""
        if not terms:
            return np.zeros((len(self.samples), 0))
        if not shift:
            return self._plain.columns(terms)
        count = len(self.inputs[0])
        samples = np.clip(self.samples + shift, 0, count - 1)
        return Candidates(self.inputs, count, samples, self.interval).columns(terms)

    def process(
        self, terms: Sequence[Term], transform: Transform, knee: float, *, is_curved: bool
    ) -> Process:
        """A term with a sign stays out of the curved part, where no sign could be held."""
        return Process(
            squashed(self.columns(terms), knee),
            self.samples / self.interval,
            transform.forward(self.values),
            self.timing * transform.derivative(self.values) ** 2,
            self._grades,
            np.array([is_curved and source not in self.signs for source, _ in terms], np.bool_),
        )

    @cached_property
    def _plain(self) -> Candidates:
        return Candidates(self.inputs, len(self.inputs[0]), self.samples, self.interval)

    @property
    def _grades(self) -> Vector | None:
        return None if self.grades is None else self.grades[self.samples]


def squashed(Z: Matrix, knee: float) -> Matrix:
    """As `gaussian_process.squashed`, for an array."""
    inside = np.clip(Z, -knee, knee)
    return np.asarray(inside + np.arcsinh(Z - inside))
