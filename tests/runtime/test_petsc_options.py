"""The options that a user hands to PETSc and MUMPS."""

import re

import pytest
from support import ASSEMBLED, fixed, on_mesh, rod, solve_quietly

import heatmix


def test_mumps_is_given_more_workspace_when_it_runs_out():
    solution = heatmix.solve(
        heatmix.Problem(**ASSEMBLED), solver="direct", petsc="-mat_mumps_icntl_14 -90"
    )
    assert solution.cost == pytest.approx(1.96742774)


def test_option_that_petsc_ignores_gets_a_warning():
    with pytest.warns(heatmix.HeatmixWarning, match="did not use -ksp_maxit;"):
        heatmix.solve(
            heatmix.Problem(**ASSEMBLED), petsc="-ksp_maxit 3 -fieldsplit_phi_mat_mumps_icntl_7 2"
        )


def test_warning_is_kept_in_the_result_even_where_it_is_filtered_out():
    (warning,) = solve_quietly(rod(), petsc="-ksp_maxit 3").warnings
    assert "did not use -ksp_maxit;" in warning


@pytest.mark.parametrize("solver", ["tensor", "fieldsplit", "direct", "on a mesh"])
@pytest.mark.parametrize(
    "options",
    [
        *("-ksp_rtol abc", "-ksp_rtol 2", "-ksp_rtol", "-ksp_max_it -5", "-ksp_norm_type foo"),
        *("-pc_type foo", "-ksp_type cg -ksp_pc_side right", "-ksp_view foo:bar"),
        *("-ksp_type gmres -ksp_gmres_restart 0", "-pc_type python -pc_python_type no.such"),
    ],
)
def test_bad_value_of_an_option_is_bad_input_with_no_error_stack(solver, options, capfd):
    meshed = solver == "on a mesh"
    problem = on_mesh("square-4.1.msh", degree=2) if meshed else rod(**fixed(4, solver=solver))
    with pytest.raises(heatmix.InputError, match=f"^petsc = '{options}': ") as caught:
        heatmix.solve(problem, petsc=options)
    assert not re.search(r"\n|\(\) at |heatmix\d", str(caught.value))
    assert capfd.readouterr() == ("", "")


def test_mumps_says_in_words_that_its_memory_is_capped():
    with pytest.raises(heatmix.SolverError, match="more memory than -mat_mumps_icntl_23 allows"):
        heatmix.solve(rod(), petsc="-mat_mumps_icntl_23 1", **fixed(80, solver="direct"))
