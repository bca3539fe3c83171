"""Which image is convolved. It is settled here on the way in, and undone on the way out."""

from dataclasses import dataclass
from typing import TypeVar

Thing = TypeVar("Thing")


@dataclass(frozen=True)
class Direction:
    """The fit knows only a *source*, which is ``convolved``, and a *fixed* image to match."""

    convolved: str

    @property
    def reversed(self) -> bool:
        """Whether the target is convolved, against the paper's usual way."""
        return self.convolved == "target"

    def roles(self, reference: Thing, target: Thing) -> tuple[Thing, Thing]:
        """(source, fixed) from (reference, target), and the other way round."""
        return (target, reference) if self.reversed else (reference, target)

    @property
    def sign(self) -> int:
        """The scale factor is the kernel's sum to this power."""
        return -1 if self.reversed else 1
