"""The figures of a solve: the keys of the JSON object."""

from dataclasses import dataclass, fields
from typing import Any, TypedDict


class LimitFigures(TypedDict):
    worst: float
    limit: float
    excess: float
    time: float
    position: list[float]


class Piece(TypedDict):
    start: float
    end: float
    heaters: dict[str, list[float]]


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """docs/command.md defines each figure."""

    cost: float
    final_norm: float | None
    simulated_final_norm: float | None
    free_final_norm: float | None
    error_bound: float | None
    converged: bool | None
    residual: float | None
    epsilon: float | None
    formulation: str
    degree: int | list[int]
    cells: list[int] | None
    steps: int
    grid: list[list[float]] | None
    times: list[float]
    r: float | None
    solver: str
    dofs: int
    iterations: int
    seconds: dict[str, float]
    tolerance: float | None
    warnings: list[str]
    tracking_norm: float | None = None
    misfit: float | None = None
    regularisation: float | None = None
    order: int | None = None
    noise: float | dict[str, float] | None = None
    final_rms: float | None = None
    final_max: float | None = None
    peak_control: float | None = None
    energy: float | None = None
    heaters: dict[str, dict[str, float | None]] | None = None
    stabilisation: float | None = None
    weighted_state_norm: float | None = None
    simplices: int | None = None
    lower_bound: bool = False
    cost_change: float | None = None
    error_estimate: float | None = None
    simulation: bool = False
    parameters: dict[str, dict[str, Any]] | None = None
    correlation: list[list[float | None]] | None = None
    tracking_rms: float | None = None
    tracking_max: float | None = None
    horizon: float | None = None
    minimise: str | None = None
    limits: dict[str, LimitFigures] | None = None
    hold_max: float | None = None
    segments: list[Piece] | None = None
    loss: float | None = None
    headline: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return {field.name: getattr(self, field.name) for field in fields(Report)}
