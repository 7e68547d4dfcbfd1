"""What the mathematics raises."""


class ModelError(ValueError):
    """A matrix or vector is unfit for its role. `matrix` is its letter."""

    def __init__(self, matrix: str, problem: str) -> None:
        super().__init__(matrix, problem)
        self.matrix = matrix
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.matrix} {self.problem}"


class EstimationError(ArithmeticError):
    """A computation overflowed or lost all its precision."""
