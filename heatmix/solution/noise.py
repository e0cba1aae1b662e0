"""What noise in the readings does to a reconstruction."""

from dataclasses import dataclass

from heatmix.arrays import Array


@dataclass(frozen=True)
class NoiseBands:
    """Two standard deviations of each heater's curve, or with none each probe's, from the noise."""

    times: Array
    widths: dict[str, Array]
