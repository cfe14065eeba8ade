"""Why a proof stopped."""

from enum import IntEnum


class Stage(IntEnum):
    """How far a proof came. Of several attempts, the one that came furthest explains the failure best."""

    READING = 0
    NEWTON = 1
    EXISTENCE = 2
    SLACK = 3
    SIGNS = 4
    CURVATURE = 5


class Unproven(Exception):
    """A condition that could not be proven. `verify` turns it into a message, so no user meets it."""

    def __init__(self, stage: Stage, reason: str, misjudged: frozenset[int] = frozenset()) -> None:
        super().__init__(reason)
        self.stage, self.reason = stage, reason
        self.misjudged = misjudged
        """Constraints that were taken as active and are not, or the reverse."""
