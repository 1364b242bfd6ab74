"""Fits the weights so that near places get near vectors, and far ones far."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from scipy.spatial import cKDTree

from loopline.training.places import Place
from loopline.training.thresholds import TRAINING
from loopline_loops.recognition.lpd_features import NEIGHBOURS, NetworkInput
from loopline_loops.recognition.lpd_net import SHAPES, embed, pool
from loopline_shared.arrays import Array
from loopline_shared.errors import InputError


def first_weights(seed: int, places: Sequence[Place]) -> dict[str, Array]:
    """Returns random weights, with which the pooled features of `places` have zero mean."""
    rng = np.random.default_rng(seed)
    weights = {
        name: rng.normal(0, TRAINING.initial_bias_sigma if "bias" in name else shape[0] ** -0.5, shape)
        for name, shape in SHAPES.items()
    }
    sample = _batch([places[index].seen for index in rng.choice(len(places), TRAINING.centring_places)])
    pooled = pool(torch, {name: torch.tensor(each).float() for name, each in weights.items()}, sample, _lowest)
    return weights | {"pooled_bias": -pooled.mean(dim=0).numpy(), "output_bias": np.zeros(SHAPES["output_bias"])}


def embed_batch(weights: Mapping[str, torch.Tensor], places: Sequence[NetworkInput]) -> torch.Tensor:
    return embed(torch, weights, _batch(places), _lowest)


def _batch(places: Sequence[NetworkInput]) -> NetworkInput:
    return NetworkInput._make(torch.from_numpy(np.stack(column)) for column in zip(*places, strict=True))


def _lowest(rows: torch.Tensor) -> torch.Tensor:
    return rows.detach().topk(NEIGHBOURS, largest=False, sorted=False).indices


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
    # What follows the pooling has small inputs and many weights, and would learn the training worlds by heart.
    late = [each for name, each in weights.items() if name.startswith(("output", "pooled"))]
    early = [each for name, each in weights.items() if not name.startswith(("output", "pooled"))]
    optimiser = torch.optim.AdamW([{"params": early}, {"params": late}], weight_decay=TRAINING.weight_decay)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser,
        [TRAINING.learning_rate, TRAINING.output_learning_rate],
        total_steps=max(steps, TRAINING.fewest_schedule_steps),
        pct_start=TRAINING.warm_up_share,
    )
    partners = torch.arange(2 * TRAINING.batch_pairs) ^ 1  # the index of each place's positive in the batch
    for _ in range(steps):
        chosen = pairs[_draw(rng, chances, positions[pairs[:, 0], 3])].ravel()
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


def _draw(rng: np.random.Generator, chances: Array, worlds: Array) -> Array:
    """Returns the indices of a step's pairs. They are from a few worlds, as telling worlds apart teaches little."""
    drawn = []
    for first in rng.choice(len(chances), TRAINING.batch_worlds, p=chances / chances.sum()):
        among = np.flatnonzero(worlds == worlds[first])
        count = TRAINING.batch_pairs // TRAINING.batch_worlds
        drawn.append(rng.choice(among, count, replace=len(among) < count, p=chances[among] / chances[among].sum()))
    return np.concatenate(drawn)
