"""Trains the place recogniser for `loopline train`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from rich.progress import Progress

from loopline.launch.console import console
from loopline.results.files import replacing
from loopline.training.places import saved_places, simulated_places
from loopline.training.thresholds import TRAINING
from loopline_loops.recognition.lpd_net import SHIPPED, read_weights
from loopline_shared.errors import InputError


def train(results: Sequence[Path], output: Path, worlds: int | None, steps: int) -> None:
    """Trains and saves the weights. With saved maps it starts from the shipped ones, and else from random ones."""
    if output.exists():
        raise InputError(f"{output} exists already; choose another name")
    if not output.parent.is_dir():
        raise InputError(f"{output.parent} is not a folder")
    if worlds is None:
        worlds = 0 if results else TRAINING.default_worlds
    try:
        from loopline.training.fitting import first_weights, fit
    except ImportError:
        raise InputError("training needs PyTorch. In Loopline's folder, run: pip install '.[train]'") from None
    places = [saved_places(result) for result in results]
    losses: list[float] = []
    with Progress(console=console) as progress:
        places += [list(simulated_places(seed)) for seed in progress.track(range(worlds), description="simulating")]
        task = progress.add_task("training", total=steps)

        def on_step(loss: float) -> None:
            losses.append(loss)
            progress.advance(task)

        if not any(places):
            raise InputError("there is nothing to learn from; name a result folder, or give --worlds")
        start = read_weights(SHIPPED) if results else first_weights(0, [place for each in places for place in each])
        weights = fit(places, start, steps, on_step)
    with replacing(output) as partial, partial.open("wb") as file:
        np.savez_compressed(
            file, allow_pickle=False, **{name: each.astype(np.float16) for name, each in weights.items()}
        )
    console.print(
        f"Learnt from {sum(map(len, places))} places; "
        f"the loss went from {losses[0]:.2f} to {np.mean(losses[-TRAINING.reported_steps :]):.2f}."
    )
    console.print(f"Use it with --set loops.descriptor=lpd-net --set loops.weights={output}")
