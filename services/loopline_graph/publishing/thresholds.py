"""The thresholds of what the graph publishes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class PublicationThresholds:
    """Holds which changes are worth writing."""

    least_rotation: float = 1e-5  # per entry of the rotation matrix: less is not worth writing
    least_translation: float = 5e-4  # m: less is not worth writing
    index_tolerance: float = 40.0  # times those, for the index: its poses only choose candidates and start alignments


PUBLICATION = PublicationThresholds()
