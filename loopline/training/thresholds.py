"""The hyperparameters of training."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TrainingThresholds:
    """Sets which places count as the same, and how the weights are optimised."""

    default_worlds: int = 60  # simulated when no saved map is given; 240 did no better on held-out places
    route_length: float = 80.0  # m through a simulated world, with a place every 4 m
    indoor_share: float = 0.15  # of the simulated worlds
    other_lidar_share: float = 0.1  # of the second visits: most maps are made with one sensor
    same_place: float = 5.0  # m within which two places are a positive pair
    other_place: float = 10.0  # m beyond which two places are a negative pair; nearer ones are left out of the loss
    world_spacing: float = 1e3  # m along a fourth axis between worlds, so that no pair spans two
    revisit_gap: int = 5  # places apart in order, beyond which a pair is a revisit
    revisit_weight: float = 5.0  # times as likely to be drawn: neighbours in one pass share sweeps, and teach less
    batch_pairs: int = 20  # positive pairs in a step, each a negative for the others
    batch_worlds: int = 4  # from which a step's pairs are drawn
    temperature: float = 0.1  # of the contrastive loss
    learning_rate: float = 8e-3  # the peak of the one-cycle schedule
    output_learning_rate: float = 5e-4  # the same, for the last layer
    warm_up_share: float = 0.1  # of the steps, in which the rate rises
    fewest_schedule_steps: int = 20  # leaves the rise at least two steps
    weight_decay: float = 0.05  # of AdamW
    initial_bias_sigma: float = 0.05  # of the biases, when training starts afresh
    centring_places: int = 100  # over which the pooled features' mean is taken then
    reported_steps: int = 20  # over which the final loss is averaged, as one step's is noisy


TRAINING = TrainingThresholds()
