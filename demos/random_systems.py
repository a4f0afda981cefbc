"""Random small systems: the default time stepping against small fixed steps, node by node.

Each seed draws bodies, materials, terms, a damping and an amplitude. The reference evaluates every
field at every stage of steps that are far shorter than they need be. A new term joins the lists,
and a new scheme `SCHEMES`.
"""

import itertools
import warnings
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import ufl
from mpi4py import MPI
from scipy.spatial import KDTree

import femag as fm
from femag.demos import FEMAG, Check, report

#: Ms, A and a typical anisotropy constant, from YIG to iron.
MATERIALS = [(1.4e5, 3.7e-12, 6e2), (4.9e5, 9e-12, 5e3), (8e5, 1.3e-11, 1e3), (1.7e6, 2.1e-11, 5e4)]
#: The defaults choose a scheme themselves, so they are drawn most often.
SCHEMES = [None] * 18 + ["rk4", "rkf45", "dopri5", "tangent-plane", "bdf", "midpoint"]
PERIODS, ROWS, LIMIT = 100, 25, 0.05
#: From this seed on, the systems have two sublattices.
CRYSTALS = 10_000


@dataclass
class Draw:
    """What the terms are drawn from. Fields are on the scale of `H`, which sets the `period`."""

    rng: np.random.Generator
    Ms: float
    K: float
    h: float
    H: float
    period: float
    alpha: float
    amplitude: float
    region: int = 0
    #: The angular frequency of the highest mode.
    fastest: float = 0.0

    def axis(self):
        v = self.rng.normal(size=3)
        return v / np.linalg.norm(v)

    def energy(self):
        return max(self.K, 0.1 * fm.MU0 * self.Ms * self.H) * self.rng.uniform(-1, 1)

    def current(self):
        """Return a current density whose torque on a layer of one cell is below the damping."""
        return self.rng.uniform(-1, 1) * self.alpha * self.H * fm.MU0 * self.Ms * self.h / 6.6e-16


def antenna(d):
    size, omega = d.amplitude * d.H * max(d.alpha, 0.003) * d.axis(), 2 * np.pi / d.period
    omega *= d.rng.uniform(0.7, 1.5)
    return fm.Zeeman(H=lambda t: size * np.sin(omega * t))


def gated(d):
    K, omega = d.energy(), 2 * np.pi / d.period * d.rng.uniform(0.1, 1)
    return fm.UniaxialAnisotropy(lambda t: K * (1 + d.amplitude * np.sin(omega * t)), d.axis())


def diffusion(d):
    metal = fm.Conductor(D0=1e-3, lambda_sf=d.h, lambda_J=d.h, beta=0.8, beta_prime=0.7)
    return fm.SpinDiffusion({d.region: metal}, j=d.axis() * d.current() * min(10 * d.amplitude, 1))


def weak(d):
    """Return a current that tilts m by no more than the amplitude."""
    return d.current() * min(d.amplitude / d.alpha, 1)


class MeanField(fm.NonlocalTerm):
    """Each node feels the mean of m along an axis."""

    H = fm.Parameter("A/m")
    axis = fm.Parameter("1", direction=True)

    def field(self, m, H, axis, integrate):
        return H * axis * integrate((m * axis).sum(axis=0)) / integrate(1)

    def energy(self, m, H, axis, Ms, integrate):
        return -fm.MU0 / 2 * integrate(Ms * (m * self.field(m, H, axis, integrate)).sum(axis=0))


class DampingLike(fm.TorqueTerm):
    a = fm.Parameter("A/m")
    p = fm.Parameter("1", direction=True)

    def field(self, m, a, p):
        return a * ufl.cross(m, p)


#: Each term with the chance that it is drawn.
TERMS = [
    (0.8, lambda d: fm.Demag()),
    (0.4, lambda d: fm.UniaxialAnisotropy(d.energy(), d.axis(), d.energy() * d.rng.integers(2))),
    (0.3, lambda d: fm.CubicAnisotropy(d.energy(), Kc2=d.energy() * d.rng.integers(2))),
    (0.15, lambda d: fm.SurfaceAnisotropy(d.energy() * d.h / 2, lambda x: x[2] < 1e-3 * d.h)),
    (0.15, lambda d: fm.InterfaceDMI(d.energy() * d.h)),
    (0.1, lambda d: fm.BulkDMI(d.energy() * d.h)),
    (0.1, lambda d: fm.Oersted(d.axis() * 0.1 * d.H / d.h)),
    (0.08, gated),
    (0.25, antenna),
]
TORQUES = [
    (0.15, lambda d: fm.ZhangLi(d.axis() * weak(d), P=0.7, xi=0.05)),
    (0.15, lambda d: fm.Slonczewski(weak(d), d.axis(), P=0.5, thickness=d.h, Lambda=1.5)),
    (0.1, lambda d: fm.SpinOrbitTorque(weak(d), d.axis(), 0.2, d.h, theta_fl=0.1)),
    (0.04, diffusion),
]
#: Later terms draw from a generator of their own, so that a seed keeps its other draws.
LATER_TERMS = [(0.06, lambda d: MeanField(0.3 * d.H * d.rng.uniform(-1, 1), d.axis()))]
LATER_TORQUES = [(0.06, lambda d: DampingLike(3.3e-16 * weak(d) / (fm.MU0 * d.Ms * d.h), d.axis()))]


def bodies(rng, count, h, comm):
    """Return boxes, tapered bars and rounded grains of a few cells each, a little apart."""
    points, cells, left = [], [], 0.0
    for _ in range(count):
        n = rng.integers(1, [7, 5, 3] if count == 1 else [4, 3, 2])
        x = np.stack(np.meshgrid(*(np.arange(k + 1.0) for k in n), indexing="ij"), -1)
        node = sum(map(len, points)) + np.arange(x.size // 3).reshape(x.shape[:3])
        for corner, path in itertools.product(np.ndindex(*n), itertools.permutations(range(3))):
            steps = np.cumsum([corner, *np.eye(3, dtype=int)[list(path)]], axis=0)
            cells.append(node[tuple(steps.T)])
        x, kind = x.reshape(-1, 3), rng.choice(["box", "taper", "grain"])
        x[:, :2] += rng.uniform(-0.15, 0.15, (len(x), 2)) * (kind == "grain")
        x[:, 1] *= 1 - 0.3 * (kind == "taper") * x[:, 0] / n[0]
        points.append(x * (1, 1, rng.uniform(0.7, 1)) + (left, rng.uniform(0, 1), 0))
        left += n[0] + rng.uniform(0.5, 3)
    return fm.Mesh.from_arrays(np.vstack(points), cells, h, comm=comm)


def cuboids(rng, count, h, comm):
    """Return bars of a few cells each on one grid, some with a corner missing."""
    filled, left = np.zeros((6 * count + 3, 5, 2), bool), 0
    for _ in range(count):
        n, side = rng.integers([2, 1, 1], [8, 5, 3] if count == 1 else [5, 4, 3]), rng.integers(2)
        filled[left : left + n[0], side : side + n[1], : n[2]] = True
        filled[left, side, 0] = n[1] == 1 or rng.random() < 0.5
        left += n[0] + rng.integers(1, 3)
    steps = h * np.array([1, 1, rng.uniform(0.7, 1)])
    size, bodies = steps * filled.shape, {"bodies": lambda x: filled[*(x.T / steps).astype(int).T]}
    return fm.Grid(size, filled.shape, regions=bodies, center=size / 2, comm=comm)


def crystal(mesh, d, damping, axis):
    """Return a ferrimagnet, or an antiferromagnet, whose exchange field is several times H."""
    share, gamma = d.rng.choice([1, 0.9, 0.5]), d.rng.choice([2.211e5, 2.4e5])
    second = fm.Sublattice(share * d.Ms, gamma=gamma, m=0.1 * d.axis() - axis)
    sublattices = {"a": fm.Sublattice(d.Ms, m=axis), "b": second}
    system = fm.System(mesh, alpha=damping, gamma=2.211e5, sublattices=sublattices)
    J = -fm.MU0 * d.Ms * d.H * d.rng.uniform(2, 10)
    system.add(fm.SublatticeExchange(J, d=0.02 * J * d.axis() * d.rng.integers(2)))
    system.add(fm.UniaxialAnisotropy(0.02 * J, d.axis(), name="hard_axis"))
    return system


def build(seed, comm=None, grid=False):
    """Return a system that is out of equilibrium by the drawn amplitude, and its draw."""
    rng = np.random.default_rng(seed)
    Ms, A, K = MATERIALS[rng.integers(len(MATERIALS))]
    h = np.sqrt(2 * A / (fm.MU0 * Ms**2)) * rng.uniform(2, 4)
    H, alpha, amplitude = Ms * rng.uniform(0.7, 1.5), *10 ** rng.uniform([-4, -6], 0)
    draw = Draw(rng, Ms, K, h, H, 2 * np.pi / (2.211e5 * H), alpha, amplitude, region=int(grid))
    count, axis = rng.choice([1, 1, 1, 2, 2, 3, 5, 10]), draw.axis()
    rough = rng.random() < 0.3

    def damping(x):
        return alpha * (1 + 9 * (x[0] > h))

    mesh = (cuboids if grid else bodies)(rng, count, h, comm)
    damping = damping if rng.random() < 0.2 else alpha
    if seed < CRYSTALS:
        system = fm.System(mesh, Ms, damping, 2.211e5, m=axis)
    else:
        system = crystal(mesh, draw, damping, axis)
    system.add(fm.Exchange(A), fm.Zeeman(H=H * axis))
    system.add(*(make(draw) for chance, make in TERMS if rng.random() < chance))
    later = replace(draw, rng=np.random.default_rng([seed, 1]))
    system.add(*(make(later) for chance, make in LATER_TERMS if later.rng.random() < chance))
    fm.minimize(system, tol=1e-4 * amplitude * H)
    draw.fastest = 2 * np.pi * fm.eigenmodes(system, len(system.m.gather()[0])).frequencies[-1]
    system.add(*(make(draw) for chance, make in TORQUES if rng.random() < chance))
    system.add(*(make(later) for chance, make in LATER_TORQUES if later.rng.random() < chance))
    waves = rng.normal(size=(3, 3)) * (3 if rough else 0.2) / h
    phases = rng.uniform(0, 2 * np.pi, (3, 1))
    for part in [system[name] for name in system.sublattices] or [system]:
        nodes, rest = part.m.gather()
        part.m = lambda x, nodes=nodes, rest=rest: (
            rest[KDTree(nodes).query(x.T)[1]].T + amplitude * np.sin(waves @ x + phases)
        )
    return system, draw


def states(system, start, until, **options):
    """Return m at every node for each row of one run."""
    found = []

    def keep(system):
        found.append(system.m.gather()[1])
        return 0

    system.m, system.t = start, 0
    fm.evolve(system, until, every=until / ROWS, columns={"kept": keep}, **options)
    return np.array(found[-ROWS - 1 :])


def _errors(found, exact):
    """Return each row's largest error at a node, over the size of the motion.

    That is the largest distance from the final state in the last five rows. So a decaying motion
    is checked until it is a hundredth of what it was.
    """
    motion = np.linalg.norm(exact - exact[-8:].mean(axis=0), axis=2).max(axis=1)
    sizes = np.array([motion[max(k - 5, 0) : k + 1].max() for k in range(ROWS + 1)])
    return np.linalg.norm(found - exact, axis=2).max(axis=1) / np.maximum(sizes, motion.max() / 100)


def compare(seed, periods=PERIODS, comm=None, grid=False):
    """Return one system's largest error, and a description of it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fm.FemagWarning)  # Coarse cells serve here.
        system, draw = build(seed, comm, grid)
        method, start = SCHEMES[draw.rng.integers(len(SCHEMES))], system.m
        names = [term.name for term in system.terms]
        # Periods are those of the bias field; the highest modes go through several times more.
        periods = min(periods / (5 if "spin_diffusion" in names else 1), 2 / draw.alpha + 3)
        run = partial(states, system, start, periods * draw.period)
        exact = run(method="dopri5", dt=0.35 / draw.fastest)
        errors = _errors(run(method=method), exact)
        if draw.amplitude > 0.01 and errors.max() > LIMIT / 2:
            # A large motion may be chaotic. It counts for as long as the reference is settled.
            unsettled = _errors(run(method="dopri5", dt=0.5 / draw.fastest), exact) > LIMIT / 10
            errors = errors[: unsettled.argmax()] if unsettled.any() else errors
    about = f"{system.mesh.num_bodies} bodies, α = {draw.alpha:.1e}, amplitude {draw.amplitude:.1e}"
    return float(errors.max()), f"seed {seed}: {about}, {method=}, {len(errors)} rows, {names}"


def main(output="results/random_systems", coarse=False, grid=False):
    world, count = MPI.COMM_WORLD, 2 if coarse else 200
    seeds = [*range(1, 1 + count), *range(CRYSTALS, CRYSTALS + (1 if coarse else 20))]
    seeds = seeds[world.rank :: world.size]  # Each rank has systems of its own.
    mine = [
        (seed, *compare(seed, 20 if coarse else PERIODS, MPI.COMM_SELF, grid)) for seed in seeds
    ]
    seeds, errors, about = zip(*sorted(itertools.chain(*world.allgather(mine))), strict=True)
    fm.echo(f"The median is {np.median(errors):.2%}. The worst is {about[np.argmax(errors)]}.")
    fm.Table({"system": range(len(seeds)), "error": errors}).plot(path=f"{output}/errors.png")
    name = f"{count} random systems: the worst error at a node, over the motion"
    crystals = f"The same for {len(seeds) - count} with two sublattices"
    return [
        Check(name, max(errors[:count]), 0, LIMIT, FEMAG),
        Check(crystals, max(errors[count:]), 0, LIMIT, FEMAG),
    ]


if __name__ == "__main__":
    report(main())
