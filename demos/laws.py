"""Laws that need no reference, on random systems.

Each law draws a system from its seed, and returns its breach over what is allowed. A new term joins
`ENERGIES` here or the lists of `random_systems`, and a new driver gets a law in `LAWS`.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI

import femag as fm
from femag.demos import random_systems, report, try_laws

ALONE, K_B = MPI.COMM_SELF, 1.380649e-23
#: Each takes a `Block`, and is drawn with its chance. All have the symmetry of a box.
ENERGIES = [
    (0.8, lambda b: fm.Demag()),
    (0.6, lambda b: fm.UniaxialAnisotropy(b.energy(0.5), b.axis(), b.energy(0.05))),
    (0.3, lambda b: fm.CubicAnisotropy(b.energy(0.2), (b.axes[0], b.axes[1]))),
    (0.2, lambda b: fm.SurfaceAnisotropy(b.energy(0.3) * b.length, b.top)),
    (0.15, lambda b: fm.InterfaceDMI(b.energy(0.6) * b.length, b.axes[2])),
    (0.15, lambda b: fm.BulkDMI(b.energy(0.6) * b.length)),
    (0.4, lambda b: fm.Zeeman(H=b.axis() * b.Ms * b.rng.uniform(-0.15, 0.15))),
]


@dataclass
class Block:
    """A box of some exchange lengths, whose own three `axes` may be turned against x, y and z."""

    seed: int
    grid: bool
    turned: bool = False
    #: Whether it is a cube that is too large for one domain.
    large: bool = False

    def __post_init__(self):
        self.rng = rng = np.random.default_rng([self.seed, 2])
        self.Ms, self.A, _ = random_systems.MATERIALS[rng.integers(4)]
        self.length = np.sqrt(2 * self.A / (fm.MU0 * self.Ms**2))
        self.cells = rng.integers([5, 2, 1], [11, 8, 6])
        self.size = self.cells * self.length * rng.uniform(0.7, 1.3, 3)
        if self.large:
            self.cells = np.full(3, rng.choice([6, 8]))
            self.size = self.cells * self.length * rng.uniform(1.3, 1.7)
        self.axes = np.roll(np.eye(3), self.turned, axis=1)
        self.periodic = "x" if rng.random() < 0.15 else ""
        self.layered = rng.random() < 0.25 and self.cells[2] % 2 == 0

    def energy(self, share):
        return share * fm.MU0 * self.Ms**2 / 2 * self.rng.uniform(-1, 1)

    def axis(self):
        return self.axes[self.rng.integers(3)]

    def top(self, x):
        return self.axes[2] @ x > 0.499 * self.size[2]

    def mesh(self, finer=1):
        sides, cells = self.size @ self.axes, (finer * self.cells @ self.axes).astype(int).tolist()
        periodic = self.periodic and "xyz"[self.turned]
        if self.grid:
            halves = {"a": lambda x: self.axes[2] @ x <= 0, "b": lambda x: self.axes[2] @ x > 0}
            regions = halves if self.layered else None
            return fm.Grid(sides, cells, regions=regions, periodic=periodic, comm=ALONE)
        if not self.layered:
            return fm.shapes.box(sides, cells, periodic=periodic, comm=ALONE)
        h, layers = self.size / self.cells / finer, dict.fromkeys("ab", self.size[2] / 2)
        return fm.shapes.stack(layers, sides[:2], h=h[0], dz=h[2], periodic=periodic, comm=ALONE)

    def system(self, finer=1):
        """Return it magnetised along an axis, which leaves it no torque that breaks a symmetry."""
        alpha, separate = 10 ** self.rng.uniform(-2.5, -0.5), self.layered
        system = fm.System(self.mesh(finer), self.Ms, alpha, m=self.axis(), separate=separate)
        system.add(fm.Exchange(self.A))
        system.add(*(make(self) for chance, make in ENERGIES if self.rng.random() < chance))
        if self.layered:
            J = self.energy(0.5) * self.length
            system.add(fm.RKKY(J, ("a", "b"), J2=J * self.rng.integers(2) / 3))
        return system

    def in_units(self, energy):
        return abs(energy) / (fm.MU0 * self.Ms**2 / 2 * self.size.prod())


def is_no_minimum(system):
    try:
        fm.eigenmodes(system, 1)
    except fm.InputError:
        return 2.0
    return 0.0


def a_minimum_survives_a_nanotesla_and_a_degree(seed, grid):
    block = Block(seed, grid, large=seed % 20 < 10)
    system = block.system()
    before = fm.minimize(system).energy
    breach, x, m = is_no_minimum(system), *system.m.gather()
    system.add(fm.Zeeman(B=(1e-9, 2e-9, 3e-9), name="tiny"))
    system.m = m + 0.01 * np.sin(x @ block.rng.normal(size=(3, 3)) * 3 / block.size.max())
    return max(breach, block.in_units(fm.minimize(system).energy - before) / 1e-4)


def each_row_of_a_loop_is_a_minimum(seed, grid):
    block = Block(seed, grid, large=seed % 20 < 10)
    system, breaches = block.system(), []
    fields = np.outer(np.linspace(0.6, -0.3, 7), block.Ms * system.m.average())
    states = []
    fm.hysteresis(system, H=fields, stop=lambda s: states.append(s.m) or False)
    system.add(applied := fm.Zeeman(H=fields[0], name="applied"))
    states.append(system.m)
    for H, m in zip(fields, states[1:], strict=True):
        applied.H, system.m = H, m
        breaches.append(is_no_minimum(system))
    return max(breaches)


def a_rigid_turn_changes_nothing(seed, grid):
    """Tetrahedra are cut otherwise along other axes, so they agree only as far as they resolve."""
    found = []
    for turned in False, True:
        block = Block(seed, grid, turned)
        block.layered &= grid
        system = block.system()
        system.add(fm.Zeeman(H=block.Ms * np.array([1.5, 0.6, 0.3]) @ block.axes, name="bias"))
        system.m = np.array([1.5, 0.6, 0.3]) @ block.axes
        fm.minimize(system)
        found.append([*block.axes @ system.m.average(), fm.eigenmodes(system, 1).frequencies[0]])
    gaps = np.abs(np.subtract(*found)) / [1, 1, 1, found[0][3]]
    return gaps.max() / (1e-4 if grid else 0.02)


def a_barrier_survives_a_degree(seed, grid):
    block = Block(seed, grid)
    block.periodic, block.layered = "", False
    system, K = fm.System(block.mesh(), block.Ms), block.rng.uniform(0.15, 0.3)
    system.add(fm.Exchange(block.A), fm.UniaxialAnisotropy(K * fm.MU0 * block.Ms**2, (1, 0, 0)))
    system.add(*[fm.Demag()] * (block.rng.random() < 0.3))
    longest = block.size.argmax()
    middles = (0, 1, 0), lambda x: (0.03 * x[longest] / block.size[longest], 1, 0)
    plain, bent = (fm.energy_path(system, [(1, 0, 0), m, (-1, 0, 0)]).barrier for m in middles)
    return (plain / bent - 1) / 0.01  # A bent start may also find a higher saddle.


def a_barrier_does_not_depend_on_the_images(seed, grid):
    rng = np.random.default_rng(seed)
    A, K, cells = 1e-11, 4e5, int(rng.integers(40, 200))
    size = np.array([cells, 1, 1]) * 2e-9
    wire = fm.Grid(size, (cells, 1, 1)) if grid else fm.shapes.box(size, (cells, 1, 1))
    place, height = size[0] * rng.uniform(-0.3, 0.3), rng.uniform(-0.5, 0.5)

    def anisotropy(x):
        return K * (1 + height * np.exp(-(((x[0] - place) / 5e-9) ** 2)))

    system = fm.System(wire, 8e5)
    system.add(fm.Exchange(A), fm.UniaxialAnisotropy(anisotropy, (0, 0, 1)))
    states = [(0, 0, 1), (1, 0, 0), (0, 0, -1)]
    few, many = (fm.energy_path(system, states, n).barrier for n in (rng.integers(5, 20), 80))
    return (few / many - 1) / 0.01


def modes_give_the_linear_response_and_the_ring_down(seed, grid):
    block = Block(seed, grid)
    system, drive = block.system(), block.rng.normal(size=3)
    system.add(fm.Zeeman(H=block.Ms * block.rng.normal(size=3) / 10, name="bias"))
    system.alpha = alpha = min(system.alpha, 0.02)
    fm.minimize(system, tol=1e-8 * block.Ms)
    modes = fm.eigenmodes(system, 3)
    f = modes.frequencies[-1] * np.linspace(0.05, 1, 12)
    exact = fm.susceptibility(system, drive / np.linalg.norm(drive), f)["absorption"]
    breach = np.abs(modes.absorption(drive, f)["absorption"] / exact - 1).max() / 0.02
    if modes.frequencies[0] < max(10 * modes.linewidths[0], modes.frequencies[-1] / 10):
        return breach  # A flat or an overdamped mode does not ring.
    rest, v = system.m.gather()[1], modes.modes[0].gather()[1]
    system.m = rest + 1e-4 * v.real
    fm.evolve(system, 1 / modes.frequencies[0])
    left = v.real * np.exp(-np.pi * modes.linewidths[0] / modes.frequencies[0])
    gap = np.abs((system.m.gather()[1] - rest) / 1e-4 - left).max()
    return max(breach, gap / (0.02 + 10 * alpha))


def finer_cells_change_what_the_estimate_says(seed, grid):
    """They must change no more than that, to within a factor of three."""
    systems = []
    for finer in 1, 2:
        block = Block(seed, grid)
        block.cells = np.maximum(block.cells // [1, 1, 2], 1)
        block.layered = False
        systems.append(system := block.system(finer))
        system.add(fm.Zeeman(H=0.7 * block.Ms * system.m.average(), name="bias"))
        system.m = systems[0].m
        fm.minimize(system)
    change, own = systems[0].energy() - systems[1].energy(), fm.estimate_error(systems[0]).energy
    return block.in_units(change) / (3 * block.in_units(own) + 2e-3)


def final(system, start, *ends, **options):
    system.m, system.t = start, 0
    for end in ends:
        fm.evolve(system, end, **options)
    return system.m.gather()[1]


def a_cut_a_reset_and_a_resume_change_no_motion(seed, grid):
    system, draw = random_systems.build(seed, ALONE, grid)
    start, until = system.m, 4 * draw.period
    first, last = np.cumsum(draw.rng.uniform(0.05, 0.4, 2)) * until
    place, size = draw.rng.choice(start.gather()[0]), draw.amplitude * draw.H * draw.axis()

    def pulse(x, t):
        near = np.linalg.norm(x.T - place, axis=1) < draw.h / 3
        return np.outer(size, near * (first < t < last))

    system.add(fm.Zeeman(H=pulse, name="pulse"))
    whole = final(system, start, until)
    with tempfile.TemporaryDirectory() as folder:
        cut = final(system, start, first, last, until)
        final(system, start, last, output=folder)
        twin = random_systems.build(seed, ALONE, grid)[0]
        twin.add(fm.Zeeman(H=pulse, name="pulse"))
        resumed = final(twin, twin.m, until, output=folder, resume=True)
    motion = np.abs(whole - start.gather()[1]).max()
    return max(np.abs(other - whole).max() for other in (cut, resumed)) / (0.02 * motion)


def a_body_far_away_changes_nothing(seed, grid):
    rng = np.random.default_rng([seed, 3])
    h, (Ms, A, _) = 5e-9, random_systems.MATERIALS[rng.integers(4)]
    layers, H = {"slow": h, "gap": h, "fast": h}, rng.uniform(2e4, 8e4)
    mesh = (fm.Grid if grid else fm.shapes).stack(layers, (h, h), h=h, comm=ALONE)
    K, tilt, alpha = fm.MU0 * Ms * H * rng.uniform(3, 15), *10 ** rng.uniform([-5, -3], [-2, -1.7])
    found = []
    for bodies in ("slow", "fast"), "fast":
        system = fm.System(mesh, {bodies: Ms}, alpha, m={"slow": (1, 0, 0.3), "fast": (tilt, 0, 1)})
        system.add(fm.Exchange(A / 100), fm.UniaxialAnisotropy({"fast": K}, (0, 0, 1)))
        system.add(fm.Zeeman(H=(0, 0, H)))
        fm.evolve(system, 3e-10)
        found.append(np.hypot(*system.m.average("fast")[:2]))
    return abs(found[0] / found[1] - 1) / 0.03


def every_mode_has_kT_and_no_trial_repeats_another(seed, grid):
    """Where α is too low to wait for that, the step must add no loss to Gilbert's."""
    system, draw = random_systems.build(seed, ALONE, grid)
    parts = system.bound_terms().parts
    for label in (label for label, part in parts.items() if part.driven or not part.has_energy):
        system.remove(label)
    ground = fm.minimize(system).energy
    rest, noise = system.m, fm.Thermal(1e-9, seed=seed)
    system.m = rest.gather()[1] + 0.01 * draw.rng.normal(size=rest.gather()[1].shape)
    start, until, losses = system.m, 300 / draw.fastest, []
    system.alpha = 10 ** draw.rng.uniform(-4, -2.5)
    for options in {"method": "dopri5", "dt": 0.1 / draw.fastest}, {}:
        system.add(*[noise] * (not options))
        system.m, system.t = start, 0
        losses.append(-np.diff(fm.evolve(system, until, **options)["E"])[0])
    system.alpha, count = 0.5, len(rest.gather()[1])
    noise.T = T = 1e-3 * fm.MU0 * draw.Ms * draw.H * system.mesh.volume() / count / K_B
    repeats = np.array_equal(*(final(system, rest, draw.period) for _ in range(2)))
    periods = 1500 / count
    table = fm.evolve(system, (5 + periods) * draw.period, draw.period / 8)
    share = (table["E"][32:].mean() - ground) / (count * K_B * T)
    return max(abs(losses[1] / losses[0] - 1) / 0.03, abs(share - 1) / 0.08, 2.0 * repeats)


def what_is_written_is_read(seed, grid):
    system = Block(seed, grid).system()
    system.m = fm.states.random(seed)
    with tempfile.TemporaryDirectory() as folder:
        table = fm.evolve(system, 1e-14, snapshots=1e-14, output=folder)
        system.m.save(file := Path(folder) / ("m.ovf" if grid else "m.xdmf"))
        fields = [fm.Field.read(path, system.mesh).gather()[1] for path in (folder, file)]
        same = np.array_equal(fm.Table.read(folder)["E"], table["E"])
    return np.abs(fields - system.m.gather()[1]).max() / 1e-12 + 2.0 * (not same)


LAWS = [
    a_minimum_survives_a_nanotesla_and_a_degree,
    each_row_of_a_loop_is_a_minimum,
    a_rigid_turn_changes_nothing,
    a_barrier_survives_a_degree,
    a_barrier_does_not_depend_on_the_images,
    modes_give_the_linear_response_and_the_ring_down,
    finer_cells_change_what_the_estimate_says,
    a_cut_a_reset_and_a_resume_change_no_motion,
    a_body_far_away_changes_nothing,
    every_mode_has_kT_and_no_trial_repeats_another,
    what_is_written_is_read,
]


def main(output="results/laws", coarse=False, grid=False):
    return try_laws(LAWS, len(LAWS) if coarse else 200, grid, output)


if __name__ == "__main__":
    report(main())
