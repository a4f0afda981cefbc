"""Laws that need no reference, on random spin valves with default settings.

Each law draws a valve from its seed, and returns its breach over what is allowed.
"""

import numpy as np
from mpi4py import MPI

import femag as fm
from femag.demos import report, try_laws

NM, MS, GAMMA, MAGNETS, METALS = 1e-9, 8e5, 2.211e5, ("a", "b"), ("bottom", "spacer", "top")
K_B = 1.380649e-23


class Valve:
    """Two twisted magnets between metals, in a field. The `leads` are so many nm long."""

    def __init__(self, seed, grid, leads=2, hall=False):
        self.rng = rng = np.random.default_rng([seed, 5])
        self.layers = {"bottom": leads, "a": 3, "spacer": 2, "b": 2, "top": leads}
        layers = {name: d * NM for name, d in self.layers.items()}
        stack = (fm.Grid if grid else fm.shapes).stack
        mesh = stack(layers, (6 * NM, 2 * NM), h=2 * NM, dz=NM / 2, comm=MPI.COMM_SELF)
        self.m, self.B = rng.normal(size=(2, 3)), rng.normal(size=3)
        self.system = fm.System(
            mesh, {MAGNETS: MS}, 0.01, GAMMA, dict(zip(MAGNETS, self.m, strict=True))
        )
        absorbing = [{}, {"lambda_J": 2 * NM}, {"lambda_phi": 2 * NM}][rng.integers(3)]
        magnet = {
            "C0": 1e6,
            "beta": (beta := rng.uniform(0.3, 0.8)),
            "beta_prime": beta,
        } | absorbing
        metal = {"C0": 10 ** rng.uniform(6.5, 7.5), "theta": 0.2 * hall}
        #: The time in which the spin flips, which is the same in all conductors.
        self.tau = tau = 10 ** rng.uniform(-13, -12)
        self.conductors = {
            regions: fm.Conductor(D0=10 ** rng.uniform(-3, -2), tau_sf=tau, **values)
            for regions, values in ((MAGNETS, magnet), (METALS, metal))
        }
        laws = [[], [(5e-16, 0.5)], [(5e-16, 0.5, 6e14)]][rng.integers(3)]
        self.interfaces = [fm.ValetFertInterface((MAGNETS, METALS), *law) for law in laws]

    def connect(self, *contacts):
        self.system.add(
            term := fm.SpinDiffusion(self.conductors, contacts, interfaces=self.interfaces)
        )
        return term


def meshing_more_of_a_lead_changes_nothing(seed, grid):
    found = []
    for leads in 2, 12:
        valve = Valve(seed, grid, leads)
        term = valve.connect(fm.Contact("zmin", voltage=0), fm.Contact("zmax", current=1e-6))
        valve.system.add(fm.Zeeman(B=valve.B))
        torque, twisted = valve.system.field(term).average("b"), term.resistance("zmax")
        valve.system.m = valve.m[0]
        found.append([torque, [twisted - term.resistance("zmax")]])
    return (
        max(np.abs(np.subtract(*v)).max() / np.abs(v).max() for v in zip(*found, strict=True))
        / 0.01
    )


def charge_energy_and_angular_momentum_balance(seed, grid):
    valve = Valve(seed, grid)
    ends = fm.Contact("zmin", voltage=0, lead=False), fm.Contact("zmax", voltage=1e-3, lead=False)
    system, term = valve.system, valve.connect(*ends)
    magnet, (down, up) = system.magnet, map(term.current, ends)
    heat = sum(part.sum() for part in magnet.contribution(term).power(magnet.m, 0))
    gained = -GAMMA * magnet.moments @ np.cross(magnet.m, system.field(term).values)
    flipped = term.accumulation.average() * system.mesh.volume() / valve.tau
    charge, energy = abs(down / up + 1), abs(heat / (1e-3 * up) - 1)
    return max(
        charge / 1e-6, energy / 1e-4, np.abs(gained + flipped).max() / (0.01 * np.abs(gained).max())
    )


def source_and_probes_change_places_with_m_and_the_field(seed, grid):
    """This is Onsager's reciprocity. Its breach is a share of the part that is odd in m."""

    def voltage(swapped, sign):
        valve = Valve(seed, grid, hall=True)
        valve.system.m = dict(zip(MAGNETS, sign * valve.m, strict=True))
        valve.system.add(fm.Zeeman(B=sign * valve.B))
        pads = [
            lambda x, i=i, k=k: (i * x[0] > 0.9 * NM) & (k * x[2] > 5.49 * NM)
            for i, k in ((-1, -1), (1, 1), (1, -1), (-1, 1))
        ]
        ground, source, *probes = pads[2:] + pads[:2] if swapped else pads
        probes = [fm.Contact(pad, current=0) for pad in probes]
        term = valve.connect(fm.Contact(ground, voltage=0), fm.Contact(source, current=1), *probes)
        return term.voltage(probes[1]) - term.voltage(probes[0])

    plain = voltage(False, 1)
    odd = abs(plain - voltage(False, -1))
    return abs(plain - voltage(True, -1)) / (0.05 * odd + 1e-4 * abs(plain))


def equilibrium_has_kT_and_no_voltage(seed, grid):
    """Small valves side by side, whose magnets turn freely in a field and pump into each other."""
    rng = np.random.default_rng([seed, 6])
    count, side, B = 100 if grid else 10, 2 * NM, rng.uniform(3, 5, 2)
    cubes = {
        name: fm.solids.box((side,) * 3)
        .translate((0, 0, k * side))
        .repeat((count, 1, 1), (2 * side, 0, 0))
        for k, name in enumerate(["a", "spacer", "b"])
    }
    mesh = (fm.Grid if grid else fm.Mesh).from_solids(cubes, side, comm=MPI.COMM_SELF)
    system = fm.System(mesh, {MAGNETS: MS / 2}, 0.05, GAMMA, (0, 0, 1))
    material = fm.Conductor.from_valet_fert
    conductors = {MAGNETS: material(3e-7, 5 * NM, 0.7), "spacer": material(2e-8, 400 * NM)}
    law = fm.ValetFertInterface(("spacer", MAGNETS), 5e-16, 0.7, rng.uniform(1e15, 3e15))
    contacts = [fm.Contact("zmin", voltage=0), fm.Contact("zmax", current=0)]
    system.add(fm.SpinDiffusion(conductors, contacts, interfaces=[law], pumping=True))
    system.add(fm.Zeeman(B={"a": (0, 0, B[0]), "b": (0, 0, 2 * B[1])}))
    # Each node then has its mean of Langevin's function.
    moments = system.magnet.moments
    energies = fm.MU0 * moments * system.field(system.terms[1]).values[:, 2]
    T = 0.3 * energies.min() / K_B
    x = energies / (K_B * T)
    exact = 1 - np.average(1 / np.tanh(x) - 1 / x, weights=moments)
    system.add(fm.Thermal(T, seed))
    upper = system.magnet.domain.positions[:, 2] > side

    def draw():
        """Return a state from Boltzmann's distribution."""
        mz = 1 + np.log(1 + rng.random(len(x)) * np.expm1(-2 * x)) / x
        angle, across = rng.uniform(0, 2 * np.pi, len(x)), np.sqrt(1 - mz**2)
        return np.column_stack([across * np.cos(angle), across * np.sin(angle), mz])

    def voltage(m, t):
        system.m, system.t = system.magnet.as_field(m), t
        return system.terms[0].voltage("zmax")

    system.m = system.magnet.as_field(draw())
    tilt = 1 - fm.evolve(system, 3e-11, 2e-12)["mz"][4:].mean()
    # A run this short has few independent voltages, so these are of states drawn at that T. Each
    # has a twin whose upper magnets are turned by 180°, which cancels most of the scatter.
    voltages = []
    for k in range(25):
        m = draw()
        twin = np.where(upper[:, None], m * (-1, -1, 1), m)
        voltages.append(voltage(m, k * 1e-12) + voltage(twin, k * 1e-12))
    error = np.std(voltages) / np.sqrt(len(voltages) - 1)
    return max(abs(tilt / exact - 1) / 0.15, abs(np.mean(voltages)) / (4 * error))


LAWS = [
    meshing_more_of_a_lead_changes_nothing,
    charge_energy_and_angular_momentum_balance,
    source_and_probes_change_places_with_m_and_the_field,
    equilibrium_has_kT_and_no_voltage,
]


def main(output="results/device_laws", coarse=False, grid=False):
    return try_laws(LAWS, len(LAWS) * (1 if coarse else 20), grid, output)


if __name__ == "__main__":
    report(main())
