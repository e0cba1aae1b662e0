"""One round of the refinement."""

from dataclasses import dataclass

from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.verification import Verification


@dataclass(frozen=True)
class RefinementStep:
    """An answer, with what is known of it."""

    answer: DiscreteSolution
    verification: Verification | None
    obstacle: str | None = None
    """Why the refinement stopped short of the tolerance."""
    out_of_reach: bool = False

    @property
    def error(self) -> float:
        assert self.verification is not None
        return self.verification.errors(self.answer.result.cost)[0]

    @property
    def noise(self) -> float:
        """About how low rounding lets `error` go. The gap divides the final state by √ε."""
        assert self.verification is not None
        scale = self.answer.epsilon**0.5 * self.answer.result.cost
        return 1e-14 * (self.verification.free_final_norm / scale if scale else 1.0)

    @property
    def mismatch(self) -> float:
        """How far the formulation's final norm is from the simulated one, relatively."""
        verification = self.verification
        if verification is None or self.answer.epsilon == 0:
            return 0.0
        scale = max(verification.simulated_final_norm, 1e-6 * verification.free_final_norm) or 1.0
        return abs(self.answer.result.final_norm - verification.simulated_final_norm) / scale
