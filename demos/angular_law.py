"""The angular law of the spin-transfer torque, from spin diffusion, and Slonczewski's fits."""

import numpy as np
from scipy.optimize import curve_fit

import femag as fm
from femag.demos import CLOSED_FORM, Check, report

MS, J, FREE = 8e5, 1e11, 3e-9
MAGNET = fm.Conductor(C0=1e6, D0=1e-3, lambda_sf=10e-9, lambda_J=1e-9, beta=0.8, beta_prime=0.8)
METAL = fm.Conductor(C0=6e6, D0=5e-3, lambda_sf=100e-9)


def symmetric(angle, P, Lambda):
    return np.sin(angle) * P * Lambda**2 / (Lambda**2 + 1 + (Lambda**2 - 1) * np.cos(angle))


def general(angle, q_plus, q_minus, B):
    return np.sin(angle) * (q_plus / (1 + B * np.cos(angle)) + q_minus / (1 - B * np.cos(angle)))


def efficiency(polariser, angles):
    """Return the ε of `fm.Slonczewski` that gives the free layer the same damping-like torque."""
    layers = {"bottom": 2e-9, "polariser": polariser, "spacer": 1.5e-9, "free": FREE, "top": 2e-9}
    mesh = fm.shapes.stack(layers, size=(1e-9, 1e-9), h=1e-9, dz=0.1e-9)
    system = fm.System(mesh, Ms={("polariser", "free"): MS})
    conductors = {("polariser", "free"): MAGNET, ("bottom", "spacer", "top"): METAL}
    as_in_the_paper = {"leads": ("zmin", "zmax"), "continuous": "accumulation"}
    system.add(diffusion := fm.SpinDiffusion(conductors, j=(0, 0, -J), **as_in_the_paper))
    system.add(unit := fm.Slonczewski(J, (0, 0, 1), P=2, thickness=FREE, region="free"))
    found = []
    for angle in angles:
        system.m = {"polariser": (0, 0, 1), "free": (np.sin(angle), 0, np.cos(angle))}
        ours, theirs = (system.field(term).average("free")[1] for term in (diffusion, unit))
        found.append(ours / theirs)
    return np.array(found)


def main(output="results/angular_law", coarse=False):
    angles, misfit = np.radians(np.linspace(5, 175, 9 if coarse else 35)), {}
    for stack, polariser in (("symmetric", 3e-9), ("asymmetric", 5e-9)):
        torque = efficiency(polariser, angles) * np.sin(angles)
        columns = {"angle in degrees": np.degrees(angles), "ε sin θ by spin diffusion": torque}
        for law, guess, most in ((symmetric, (0.5, 2), np.inf), (general, (0.3, 0, 0.5), 1)):
            fit = law(angles, *curve_fit(law, angles, torque, guess, bounds=(-1, most))[0])
            columns[f"{law.__name__} law"] = fit
            misfit[stack, law] = np.abs(fit - torque).max() / torque.max()
        fm.Table(columns).plot(path=f"{output}/{stack}.png")
    # Precession in the layers adds a term that the general law lacks, so it is not exact.
    gain = misfit["asymmetric", general] / misfit["asymmetric", symmetric]
    return [
        Check(
            "Angular law, symmetric stack: misfit of Slonczewski's",
            misfit["symmetric", symmetric],
            0,
            0.001,
            CLOSED_FORM,
        ),
        Check(
            "Angular law, asymmetric stack: misfit of the general one",
            misfit["asymmetric", general],
            0,
            0.05,
            CLOSED_FORM,
        ),
        Check("Angular law, asymmetric stack: that over Slonczewski's", gain, 0, 0.5, CLOSED_FORM),
    ]


if __name__ == "__main__":
    report(main())
