"""Fits the weights so that near places get near vectors, and far ones far."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from scipy.spatial import cKDTree

from loopline.training.places import Place
from loopline.training.thresholds import TRAINING
from loopline_loops.recognition.lpd_features import NEIGHBOURS, NetworkInput
from loopline_loops.recognition.lpd_net import SHAPES, embed
from loopline_shared.arrays import Array
from loopline_shared.errors import InputError


def first_weights(seed: int) -> dict[str, Array]:
    rng = np.random.default_rng(seed)
    return {
        name: rng.normal(0, TRAINING.initial_bias_sigma if "bias" in name else shape[0] ** -0.5, shape)
        for name, shape in SHAPES.items()
    }


def embed_batch(weights: Mapping[str, torch.Tensor], places: Sequence[NetworkInput]) -> torch.Tensor:
    batch = NetworkInput._make(torch.from_numpy(np.stack(column)) for column in zip(*places, strict=True))
    return embed(
        torch, weights, batch, lambda rows: rows.detach().topk(NEIGHBOURS, largest=False, sorted=False).indices
    )


def fit(
    worlds: Sequence[Sequence[Place]], start: Mapping[str, Array], steps: int, on_step: Callable[[float], None]
) -> dict[str, Array]:
    """Optimises the weights from `start` with a contrastive loss, and reports each step's loss to `on_step`."""
    places = [place for world in worlds for place in world]
    positions = np.array(
        [
            np.append(place.position, TRAINING.world_spacing * number)
            for number, world in enumerate(worlds)
            for place in world
        ]
    )
    pairs = cKDTree(positions).query_pairs(TRAINING.same_place, output_type="ndarray")
    if len(pairs) < TRAINING.batch_pairs:
        raise InputError(
            f"the maps hold {len(pairs)} pairs of keyframes within {TRAINING.same_place:g} m; "
            "that is too few to learn from"
        )
    chances = np.where(pairs[:, 1] - pairs[:, 0] > TRAINING.revisit_gap, TRAINING.revisit_weight, 1.0)
    weights = {name: torch.tensor(each, dtype=torch.float32, requires_grad=True) for name, each in start.items()}
    rng = np.random.default_rng(0)
    optimiser = torch.optim.AdamW(weights.values(), TRAINING.learning_rate, weight_decay=TRAINING.weight_decay)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser,
        TRAINING.learning_rate,
        total_steps=max(steps, TRAINING.fewest_schedule_steps),
        pct_start=TRAINING.warm_up_share,
    )
    partners = torch.arange(2 * TRAINING.batch_pairs) ^ 1  # the index of each place's positive in the batch
    for _ in range(steps):
        chosen = pairs[rng.choice(len(pairs), TRAINING.batch_pairs, p=chances / chances.sum())].ravel()
        vectors = embed_batch(weights, [places[index].seen for index in chosen])
        is_unsure = torch.from_numpy(
            np.linalg.norm(positions[chosen, None] - positions[chosen], axis=2) < TRAINING.other_place
        )
        is_unsure[torch.arange(2 * TRAINING.batch_pairs), partners] = False
        loss = torch.nn.functional.cross_entropy(
            (vectors @ vectors.T / TRAINING.temperature).masked_fill(is_unsure, -1e4), partners
        )
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        on_step(loss.item())
    return {name: each.detach().numpy() for name, each in weights.items()}
