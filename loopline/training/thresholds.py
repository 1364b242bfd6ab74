"""The hyperparameters of training."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TrainingThresholds:
    """Sets which places count as the same, and how the weights are optimised."""

    default_worlds: int = 60  # simulated when no saved map is given
    speed: float = 5.0  # m/s of a simulated drive
    sweep_stride: int = 8  # sweeps between simulated places: 4 m at that speed
    same_place: float = 6.0  # m within which two places are a positive pair
    other_place: float = 14.0  # m beyond which two places are a negative pair; nearer ones are left out of the loss
    world_spacing: float = 1e3  # m along a fourth axis between worlds, so that no pair spans two
    revisit_gap: int = 5  # places apart in order, beyond which a pair is a revisit
    revisit_weight: float = 5.0  # times as likely to be drawn: neighbours in one pass share sweeps, and teach less
    batch_pairs: int = 20  # positive pairs in a step, each a negative for the others
    temperature: float = 0.1  # of the contrastive loss
    learning_rate: float = 4e-3  # the peak of the one-cycle schedule
    warm_up_share: float = 0.1  # of the steps, in which the rate rises
    fewest_schedule_steps: int = 20  # leaves the rise at least two steps
    weight_decay: float = 0.05  # of AdamW
    initial_bias_sigma: float = 0.05  # of the biases, when training starts afresh
    reported_steps: int = 20  # over which the final loss is averaged, as one step's is noisy


TRAINING = TrainingThresholds()
