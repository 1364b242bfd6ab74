"""When the IMU's samples cannot be used, and how long a scan waits for them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SampleThresholds:
    """What counts as a gap, a frozen channel, or a late IMU."""

    longest_gap: float = 0.16  # seconds; a 10 Hz IMU still counts as present
    ragged_end: float = 0.5  # seconds by which a recorder may stop one sensor before another
    most_samples: int = 1 << 20  # kept, which bounds the memory while no scan comes
    context: int = 12  # earlier samples that are needed to tell a frozen channel
    history: int = 400  # earlier samples that show how a channel usually behaves
    noisy_share: float = 0.2  # of samples at which a noisy channel changes direction; white noise gives two thirds
    smooth_reversals: int = 3  # that a channel without noise may have on top, from the motion itself
    coarse_repeats: int = 5  # times that a channel repeats a value and goes on, if its steps exceed its noise
    late_offset: float = 0.1  # seconds of time offset from which a scan comes before the samples that cover it
    patience: float = 0.5  # seconds that it waits for them beyond that offset


SAMPLES = SampleThresholds()
