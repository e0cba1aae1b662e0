"""One round of the refinement."""

from dataclasses import dataclass, replace

from heatmix.model.scales import gramian_size
from heatmix.solution.discrete import DiscreteSolution
from heatmix.solution.verification import Gap, Verification

# A difference that is below this share of its terms is what rounding leaves in a simulation.
_CANCELLED = 1e-10


@dataclass(frozen=True)
class Attempt:
    """An answer, with what is known of it."""

    answer: DiscreteSolution
    verification: Verification | None
    obstacle: str | None = None
    """Why the refinement stopped short of the tolerance."""
    out_of_reach: bool = False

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
            ) ** (2 if self.answer.model.has_switches else 1)  # as its error is
        return found

    @property
    def mismatch(self) -> float:
        """The largest error in what is reported beside the control."""
        return max(self.mismatches.values(), default=0.0)

    @property
    def largest_cost(self) -> float | None:
        """A bound on the best control's cost, which holds even where no relative bound does."""
        gap = self.verification.gap if self.verification else None
        return self.answer.result.cost + gap.measured + gap.simulation_error if gap else None

    @property
    def optimum_is_zero(self) -> bool:
        """Whether the best control is zero but for rounding, so that it has no relative error.

        A control that is merely small is not: it is refined until it has its bound.
        """
        model, verification = self.answer.model, self.verification
        if verification is None or verification.gap is None or self.error < 1 or not model.may_idle:
            return False
        if verification.ran_away:
            return False
        distances = verification.distances.values()
        if all(each.free <= _CANCELLED * each.free_state for each in distances):
            return True  # the body does by itself all that is asked
        # The miss is one that no input can act on, as a symmetric heater cannot on an odd state.
        cost, epsilon, miss = self.answer.result.cost, self.answer.epsilon, verification.first.free
        unfelt = cost <= _CANCELLED * gramian_size(model) ** 0.5 * miss / epsilon
        return bool(unfelt and (self.largest_cost or 0) <= _CANCELLED * miss / epsilon**0.5)

    def idle(self) -> "Attempt":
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
            adjoint=result.adjoint.zeros_like(),
            flux=result.flux and result.flux.zeros_like(),
            curves={name: 0 * curve for name, curve in result.curves.items()},
            heater_costs=dict.fromkeys(result.heater_costs, 0.0),
            cost=0.0,
            residual=result.residual and 0.0,
        )
        return Attempt(replace(self.answer, result=result), verification)
