"""What two of the paper's forms do if they are taken as printed.

heatmix offers only the corrected forms, so this demo builds the printed ones itself, from
B-splines. Cubic C¹ splines span the Bogner-Fox-Schmit space.

III. With s = T − t and K = 3/4,   ρ⁻¹L*(ρ₀ψ) = s^{3/2} L*ψ + (3/2 s^{1/2} − K s^{−1/2})ψ.
     The paper prints the last term with the opposite sign.
II.  With equal spaces for φ and λ, b is square and invertible, so b(φ, λ̄) = 0 forces φ = 0.
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.sparse.linalg import spsolve

import heatmix

T, C, K, CELLS, STEPS = 0.5, 0.1, 0.75, 40, 20


def gauss(length, cells):
    points, weights = np.polynomial.legendre.leggauss(7)
    x = (np.arange(cells)[:, None] + (points + 1) / 2).ravel() * length / cells
    return x, np.tile(weights, cells) * length / cells / 2


def splines(length, cells, degree, x, order=0):
    """Linear C⁰ or cubic C¹ splines at the points x."""
    inner = np.repeat(np.linspace(0, length, cells + 1), (degree + 1) // 2)
    knots = np.pad(inner, (degree + 1) // 2, "edge")
    return sparse.csr_array(BSpline(knots, np.eye(len(knots) - degree - 1), degree)(x, order))


(x, dx), (t, dt) = gauss(1, CELLS), gauss(T, STEPS)
volume = sparse.diags_array(np.kron(dx, dt))
on_q = sparse.diags_array(np.kron(dx * (x > 0.2) * (x < 0.5), dt))
s = np.tile(T - t, len(x))


def basis(degree, times=t, in_x=0, in_t=0):
    """A derivative of each function that vanishes at both ends of the rod."""
    in_space, in_time = splines(1, CELLS, degree, x, in_x), splines(T, STEPS, degree, times, in_t)
    return sparse.kron(in_space[:, 1:-1], in_time[:, : -1 if degree == 3 else None], "csr")


def saddle_point(a, b, degree):
    load = -basis(degree, [0]).T @ (dx * np.sin(np.pi * x))
    system = sparse.block_array([[a, b.T], [b, None]], format="csc")
    return spsolve(system, np.append(load, np.zeros(b.shape[0])))[: len(load)]


def third(sign):
    """ψ at the Gauss points, with ψ(T) = 0 and r = 1."""
    psi, lam = basis(3), sparse.kron(splines(1, CELLS, 1, x), splines(T, STEPS, 1, t))
    p = sparse.diags_array(s**1.5) @ (-basis(3, in_t=1) - C * basis(3, in_x=2))
    p += sparse.diags_array(sign * (1.5 * s**0.5 - K * s**-0.5)) @ psi
    solved = saddle_point(psi.T @ on_q @ psi + p.T @ volume @ p, -lam.T @ volume @ p, 3)
    return psi @ solved * T**1.5 * np.exp(K / T)


def final_state(psi):
    """y(T) under the control ψ/ρ₀, by Duhamel's formula on 40 sines."""
    waves = np.pi * np.arange(1, 41)
    modes, rates = np.sqrt(2) * np.sin(np.outer(waves, x)), C * waves**2
    control = (on_q @ (psi * s**-1.5 * np.exp(-K / s))).reshape(len(x), -1)
    final = (modes @ control * np.exp(-np.outer(rates, T - t))).sum(axis=1)
    final[0] += np.exp(-rates[0] * T) / np.sqrt(2)
    return final @ modes


def second():
    """The largest value of φ, for ε = 1e-4."""
    phi, slope, end = basis(1), basis(1, in_x=1), basis(1, [T])
    a = phi.T @ on_q @ sparse.diags_array(s**-3 * np.exp(-2 * K / s)) @ phi
    a += 1e-4 * end.T @ sparse.diags_array(dx) @ end
    b = phi.T @ volume @ basis(1, in_t=1) - C * slope.T @ volume @ slope
    return np.abs(saddle_point(a, b, 1)).max()


problem = heatmix.Problem(
    box=[[0, 1]], horizon=T, diffusion=C, initial="sin(pi*x)", region=[[0.2, 0.5]], epsilon=0
)
ours = heatmix.solve(problem, degree=3, cells=CELLS, steps=STEPS, r=1)

if MPI.COMM_WORLD.rank == 0:
    axes = Figure((5.5, 3.5), layout="constrained").subplots()
    for name, sign in (("as printed", -1), ("corrected", 1)):
        psi = third(sign)
        cost, final = np.sqrt(psi @ on_q @ psi), final_state(psi)
        print(f"III {name}: cost {cost:.5g}, ‖y(T)‖ {np.sqrt(dx @ final**2):.2e}")
        axes.plot(x, final, label=name)
    print(f"III in heatmix: cost {ours.cost:.5g}, ‖y(T)‖ {ours.simulated_final_norm:.2e}")
    print(f"II as printed: the largest value of φ is {second():.1e}")
    axes.set(xlabel="$x$", ylabel="$y(x, T)$", title="The final state under formulation III")
    axes.legend()
    Path("out").mkdir(exist_ok=True)
    axes.figure.savefig("out/printed_forms.png", dpi=160)
