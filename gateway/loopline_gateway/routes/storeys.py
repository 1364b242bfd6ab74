"""Reads the query parameters that choose the storey of an occupancy grid."""

from typing import Annotated, NamedTuple

from fastapi import Depends, HTTPException, Query


class _Chosen(NamedTuple):
    """Holds a storey's number or a sensor's z, or neither."""

    storey: int | None
    height: float | None


def _chosen(
    storey: Annotated[int | None, Query(ge=0, lt=1 << 30, description="From /v1/export/storeys.json.")] = None,
    height: Annotated[
        float | None, Query(allow_inf_nan=False, description="Picks the storey for a sensor at this z, in metres.")
    ] = None,
) -> _Chosen:
    if storey is not None and height is not None:
        raise HTTPException(400, "give storey or height, not both")
    return _Chosen(storey, height)


ChosenStorey = Annotated[_Chosen, Depends(_chosen)]
