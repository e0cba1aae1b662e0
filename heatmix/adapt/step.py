"""One round of the refinement."""

from dataclasses import dataclass, replace

import numpy as np

from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.verification import Gap, Verification

# A control that moves the outputs by less than this share of the tolerance does nothing.
_NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class RefinementStep:
    """An answer, with what is known of it."""

    answer: DiscreteSolution
    verification: Verification | None
    obstacle: str | None = None
    """Why the refinement stopped short of the tolerance."""
    out_of_reach: bool = False
    rounded_to_zero: bool = False
    """Whether the control was set to zero because it could not be told from that."""

    @property
    def error(self) -> float:
        assert self.verification is not None
        return self.verification.errors[0]

    @property
    def distance(self) -> float:
        """‖Oy − w‖ of the first output, from the simulation if there is one."""
        if self.verification:
            return self.verification.first.controlled
        return self.answer.result.norm(self.answer.model.outputs[0])

    @property
    def noise(self) -> float:
        """About how low rounding lets `error` go. The gap divides an output by √ε."""
        assert self.verification is not None
        scale = 0 if self.verification.null else self.answer.epsilon**0.5 * self.answer.result.cost
        return 1e-14 * (self.verification.first.free / scale if scale else 1.0)

    @property
    def mismatches(self) -> dict[str, float]:
        """How far each output's norm is from the simulated one, relatively, by its figure."""
        if self.verification is None or self.verification.null:
            return {}
        found = {}
        for output in self.answer.model.outputs:
            simulated = self.verification.distances[output.figure]
            scale = max(simulated.controlled, 1e-6 * simulated.free, 1e-9 * simulated.size) or 1.0
            found[output.figure] = (
                abs(self.answer.result.norm(output) - simulated.controlled) / scale
            )
        return found

    @property
    def state_error(self) -> float:
        verification = self.verification
        return verification.state_error if verification and not verification.null else 0.0

    @property
    def mismatch(self) -> float:
        """The largest error in what is reported beside the control."""
        return max([self.state_error, *self.mismatches.values()])

    def is_negligible(self, tolerance: float) -> bool:
        """Whether the best control is too small to matter, and too small to be told from zero."""
        model, verification = self.answer.model, self.verification
        if verification is None or verification.gap is None or self.error < 1 or not model.may_idle:
            return False
        most = (
            self.answer.result.cost + verification.gap.measured + verification.gap.simulation_error
        )
        for output in model.outputs:
            distance, epsilon = (
                verification.distances[output.figure],
                output.penalty or self.answer.epsilon,
            )
            moved = max(abs(distance.controlled - distance.free), most * epsilon**0.5)
            if moved > max(_NEGLIGIBLE * tolerance, 1e-9) * distance.size:
                return False
        return True

    def idle(self) -> "RefinementStep":
        """No control at all, for an answer whose state is as good as the free one."""
        result, verification = self.answer.result, self.verification
        if verification:
            distances = {
                k: replace(d, controlled=d.free) for k, d in verification.distances.items()
            }
            verification = replace(
                verification,
                distances=distances,
                energy=0.0,
                energies=dict.fromkeys(verification.energies, 0.0),
                gap=Gap(0, 0, 0, 0),
            )
            norms = {figure: distance.free for figure, distance in distances.items()}
            result = replace(result, final_norm=norms.pop("final_norm", None), norms=norms)
        result = replace(
            result,
            adjoint=replace(
                result.adjoint, coefficients=np.zeros_like(result.adjoint.coefficients)
            ),
            flux=result.flux and replace(result.flux, coefficients=0 * result.flux.coefficients),
            curves={name: 0 * curve for name, curve in result.curves.items()},
            heater_costs=dict.fromkeys(result.heater_costs, 0.0),
            cost=0.0,
            residual=result.residual and 0.0,
        )
        return RefinementStep(replace(self.answer, result=result), verification)
