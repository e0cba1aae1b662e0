"""From a `System` with a known control to its solution."""

import time
import warnings
from collections.abc import Mapping

from heatmix.adapt.system_simulator import ROUGH, SystemSimulator
from heatmix.adapt.system_steps import require_steps, too_few_steps
from heatmix.driver.system_solution import SystemSolution
from heatmix.errors import HeatmixWarning, InputError
from heatmix.problem.problem import DEFAULT_TOLERANCE
from heatmix.runtime.krylov import collect_garbage
from heatmix.runtime.ranks import allreduce, is_root
from heatmix.runtime.working import working
from heatmix.systems.assembly import Assembler
from heatmix.systems.stages import tracking_norm
from heatmix.systems.system import System, with_changes


def simulate_system(
    system: System, plan: object, check: bool, keys: Mapping[str, object]
) -> SystemSolution:
    require_steps(system := with_changes(system, keys), check)
    start, replayed = time.perf_counter(), None if plan is None else _fitting(plan, system)
    control = replayed._control if replayed else None
    with working():
        collect_garbage()
        assembler = Assembler(system, controlled=control is not None)
        with assembler.restoring():
            simulator = SystemSimulator(assembler, control)
            found = simulator.simulate(check)
            state, stages = found.state, found.state.stages
            final = assembler.final_norm(state.values[-1])
            tracking = tracking_norm(assembler, state)
        dofs = round(allreduce(state.values.size))
    tolerance = system.tolerance or (None if system.steps else DEFAULT_TOLERANCE)
    notes = []
    if found.obstacle:
        notes.append(f"the tolerance of {tolerance:g} was missed: {found.obstacle}")
    elif check and found.relative_error > (tolerance or ROUGH):
        notes.append(too_few_steps(system))
    if replayed and (end := replayed.system.horizon) < system.horizon:
        notes.append(f"the plan ends at t = {end:g}, and its control is off from then on")
    for note in notes if is_root() else ():
        warnings.warn(note, HeatmixWarning, stacklevel=3)
    return SystemSolution(
        simulation=True,
        cost=replayed.cost if replayed else None,
        final_norm=final,
        simulated_final_norm=final,
        tracking_norm=tracking,
        error_estimate=found.error,
        converged=found.relative_error <= tolerance if tolerance and check else None,
        tolerance=tolerance,
        steps=len(stages.nodes) - 1,
        stages=len(stages.points),
        times=stages.nodes.tolist(),
        dofs=dofs,
        seconds=simulator.seconds | {"total": time.perf_counter() - start},
        warnings=notes,
        system=system,
        _state=state,
        _control=control,
        _assembler=assembler,
    )


def _fitting(plan: object, system: System) -> SystemSolution:
    if not isinstance(plan, SystemSolution) or plan.simulation or plan.system.control is None:
        raise InputError("a system's plan must be the SystemSolution that heatmix.solve gave")
    space = plan.system.control.function_space
    if system.control is None or system.control.function_space != space:
        raise InputError(
            "the plan needs a control in the space that it was made for; give the system "
            "control=fem.Function(plan.system.control.function_space)"
        )
    return plan
