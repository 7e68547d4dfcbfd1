"""What every estimator offers: advance a checkpoint over a block of samples.

Lab replay, restart and backtest are written once, against this. An estimator keeps nothing
between calls and changes no argument, and its result does not depend on how a run is cut into
blocks. So a rerun from any checkpoint gives the same bits as the first run.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntFlag
from typing import Literal, Protocol, TypeAlias

import numpy as np

from softsense.estimation.core.arrays import Flags, Integers, Matrix, Vector
from softsense.estimation.core.model import Belief

Form: TypeAlias = Literal["measurement_update", "predictive"]
# What a gate keeps in a checkpoint's memory: these rows, with a column for each measurement.
GATE_MEMORY, (STREAK, INNOVATION, SET_ASIDE) = "gate", range(3)


@dataclass(frozen=True, slots=True)
class Checkpoint:
    """All that an estimator knows just before a sample's measurements."""

    belief: Belief
    memory: Mapping[str, Matrix] = field(default_factory=dict)  # what it needs beside the belief


@dataclass(frozen=True, slots=True)
class LabValues:
    """Single measurements with independent noise, sorted by row. A row may have any number."""

    row: Integers
    measurement: Integers
    value: Vector
    variance: Vector
    trusted: Flags | None = None  # those that no gate may set aside
    time: Integers | None = None  # of their sampling, in microseconds

    def take(self, which: Flags | slice, shift: int = 0) -> "LabValues":
        return LabValues(
            self.row[which] - shift,
            self.measurement[which],
            self.value[which],
            self.variance[which],
            None if self.trusted is None else self.trusted[which],
            None if self.time is None else self.time[which],
        )


NO_LAB = LabValues(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, slots=True)
class Block:
    """One or more consecutive samples."""

    u: Matrix  # (samples, inputs), all known
    y: Matrix  # (samples, measurements), NaN where missing
    lab: LabValues = NO_LAB
    drive: Matrix | None = None  # the inputs that act until the next sample, if they are not `u`
    # The next three are for an estimator that checks its inputs.
    resting: Flags | None = None  # the samples at which the unit is down
    planned: int = 0  # how many of the last samples are a plan, and no readings
    is_reset: bool = False  # before the first, someone has vouched for the suspect inputs
    first: int = 0  # the number of the first sample, which decides its random numbers

    def part(self, start: int, stop: int) -> "Block":
        if stop - start == len(self.y):
            return self
        lab = self.lab.take(slice(*np.searchsorted(self.lab.row, [start, stop])), start)
        drive = None if self.drive is None else self.drive[start:stop]
        return Block(self.u[start:stop], self.y[start:stop], lab, drive, first=self.first + start)


@dataclass(frozen=True, slots=True)
class Gating:
    """What a gate made of a block."""

    aside: Flags  # (samples, measurements)
    lab_aside: Flags  # (lab results,)
    beyond: Flags  # (samples,): an online reading was beyond the gate, even if it was taken


class Caution(IntFlag):
    """What an estimator may say of an input; the last two, of a measurement."""

    SUSPECT = 1
    REPLACED = 2
    USELESS = 4  # it is lost, and no estimate is of use without it
    OUTSIDE = 8
    SETTLING = 16  # it is back, but its replacement is still in the lags
    UNCONFIRMED = 32
    COLLAPSED = 64  # lately, its reading left the weight on a few particles


@dataclass(frozen=True, slots=True)
class Fault:
    """Why a sample's computation failed, in the user's words."""

    message: str
    signal: str | None


@dataclass(frozen=True, slots=True)
class FilterRun:
    """An estimator's run over a block.

    Where a sample's computation fails, its row is NaN and the run goes on from a sound belief.
    """

    values: Matrix  # (reported samples, signals): states, then measurements, then outputs
    stds: Matrix
    normalized_innovations: Matrix  # (samples, measurements), each over its standard deviation
    innovation_stds: Matrix
    lab_innovations: Matrix  # (2, lab results): those two, for each result by itself
    failed: Flags  # (samples,)
    log_likelihood: float
    filtered: Belief  # x(k|k) at the last sample
    w: Vector  # w(k|k) at the last sample
    checkpoint: Checkpoint  # x(k+1|k)
    fault: Fault | None = None  # of the last sample, if it failed and more can be said
    gating: Gating | None = None
    u: Vector | None = None  # the inputs that it used at the last sample, if not those given
    cautions: Integers | None = None  # (reported samples, inputs + measurements)


class Estimator(Protocol):
    segment_samples: int  # how often a checkpoint is worth keeping, for the cost of a step
    warm_up: int  # for so many samples after a start, its covariance is too small

    def start(self, belief: Belief | None = None) -> Checkpoint:
        """The checkpoint before the first sample; by default, at the initial belief."""

    def advance(
        self, checkpoint: Checkpoint, block: Block, *, report_all: bool, ahead: bool = False
    ) -> FilterRun:
        """Run over `block`, and report the signals at every sample or at the last alone.

        They are at (k|k); or, if `ahead`, at (k+1|k) with the inputs `u` held.
        """

    def smooth(self, checkpoint: Checkpoint, blocks: Sequence[Block]) -> tuple[Matrix, Matrix]:
        """The signals and their deviations at every sample, given all of them.

        Raises `ModelError` if this estimator cannot.
        """

    def coast(self, checkpoint: Checkpoint, u: Vector, samples: int) -> Checkpoint | None:
        """Cross any number of samples with no measurements, cheaply. None if that fails."""
