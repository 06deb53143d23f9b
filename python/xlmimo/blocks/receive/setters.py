"""The setters of a detector's options, for every block that holds a detector."""

from typing import Any


class DetectorSetters:
    def _change(self, **changes: Any) -> None:
        """Check the new options, and put them in force between two frames. A bad value changes nothing."""
        raise NotImplementedError

    def set_algorithm(self, algorithm: Any) -> None:
        self._change(algorithm=algorithm)

    def set_iterations(self, iterations: int | None) -> None:
        self._change(iterations=iterations)

    def set_damping(self, damping: float | None) -> None:
        self._change(damping=damping)

    def set_guard(self, guard: bool) -> None:
        self._change(guard=guard)
