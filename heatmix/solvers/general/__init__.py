"""Any residual in UFL, by Radau IIA slabs in time and Gauss-Newton steps on the trajectory."""
