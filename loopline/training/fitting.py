"""Fits the weights so that near places get near vectors, and far ones far."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from scipy.spatial import cKDTree

from loopline.training.places import Place
from loopline_loops.recognition.lpd_features import NEIGHBOURS, NetworkInput
from loopline_loops.recognition.lpd_net import SHAPES, embed
from loopline_shared.arrays import Array
from loopline_shared.errors import InputError

_SAME, _OTHER = 6.0, 14.0  # metres
_PAIRS, _TEMPERATURE, _RATE = 20, 0.1, 4e-3


def first_weights(seed: int) -> dict[str, Array]:
    rng = np.random.default_rng(seed)
    return {name: rng.normal(0, 0.05 if "bias" in name else shape[0] ** -0.5, shape) for name, shape in SHAPES.items()}


def embed_batch(weights: Mapping[str, torch.Tensor], places: Sequence[NetworkInput]) -> torch.Tensor:
    batch = NetworkInput._make(torch.from_numpy(np.stack(column)) for column in zip(*places, strict=True))
    return embed(
        torch, weights, batch, lambda rows: rows.detach().topk(NEIGHBOURS, largest=False, sorted=False).indices
    )


def fit(
    worlds: Sequence[Sequence[Place]], start: Mapping[str, Array], steps: int, on_step: Callable[[float], None]
) -> dict[str, Array]:
    places = [place for world in worlds for place in world]
    positions = np.array(
        [np.append(place.position, 1e3 * number) for number, world in enumerate(worlds) for place in world]
    )
    pairs = cKDTree(positions).query_pairs(_SAME, output_type="ndarray")
    if len(pairs) < _PAIRS:
        raise InputError(
            f"the maps hold {len(pairs)} pairs of keyframes within {_SAME:g} m; that is too few to learn from"
        )
    # Neighbours in one pass share their sweeps, so they teach less than a revisit does.
    chances = np.where(pairs[:, 1] - pairs[:, 0] > 5, 5.0, 1.0)
    weights = {name: torch.tensor(each, dtype=torch.float32, requires_grad=True) for name, each in start.items()}
    optimiser, rng = torch.optim.AdamW(weights.values(), _RATE, weight_decay=0.05), np.random.default_rng(0)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, _RATE, total_steps=max(steps, 20), pct_start=0.1)
    partners = torch.arange(2 * _PAIRS) ^ 1
    for _ in range(steps):
        chosen = pairs[rng.choice(len(pairs), _PAIRS, p=chances / chances.sum())].ravel()
        vectors = embed_batch(weights, [places[index].seen for index in chosen])
        is_unsure = torch.from_numpy(np.linalg.norm(positions[chosen, None] - positions[chosen], axis=2) < _OTHER)
        is_unsure[torch.arange(2 * _PAIRS), partners] = False
        loss = torch.nn.functional.cross_entropy(
            (vectors @ vectors.T / _TEMPERATURE).masked_fill(is_unsure, -1e4), partners
        )
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
        on_step(loss.item())
    return {name: each.detach().numpy() for name, each in weights.items()}
