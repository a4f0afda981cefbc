"""Systems whose cells version 0.1 cut otherwise. `data/format1_cuts` holds its runs of them."""

import numpy as np

import femag as fm

NM = 1e-9


def _driven(mesh, Ms, demag):
    system = fm.System(mesh, Ms, 0.1, 2.211e5, lambda x: (1, x[0] / (9 * NM), x[1] / (9 * NM)))
    system.add(fm.Exchange(1.3e-11), demag, fm.Zeeman(H=lambda t: (0, 0, 1e5 + 1e16 * t)))
    return system


def _plate():
    return fm.shapes.box((12 * NM, 12 * NM, 2 * NM), cells=(4, 4, 1))


def masked():
    return _driven(_plate(), lambda x: 8e5 * (np.hypot(x[0] - NM, x[1]) < 4.4 * NM), fm.Demag())


def pillar(former=True):
    mesh = fm.shapes.stack({"lead": 2 * NM, "free": 2 * NM}, radius=8 * NM, h=3 * NM)
    system = _driven(mesh, {"free": 8e5}, fm.Demag())
    metal = fm.Conductor(C0=5e6, D0=1e-3, lambda_sf=9 * NM)
    magnet = fm.Conductor(C0=1e6, D0=1e-3, lambda_sf=9 * NM, lambda_J=5 * NM, beta=0.5)
    # Those were the defaults with which the run was stored.
    lead, model = (
        {"lead": False},
        {"continuous": "accumulation", "collinear": False, "hanle": False},
    )
    lead, model = (lead, model) if former else ({}, {})
    contacts = [fm.Contact("zmin", 0, **lead), fm.Contact("zmax", lambda t: 1e-3, **lead)]
    system.add(fm.SpinDiffusion({"lead": metal, "free": magnet}, contacts, dynamic=True, **model))
    return system


def in_air():
    return _driven(fm.shapes.with_air(_plate(), 3, h=0.5), {1: 8e5}, fm.Demag("truncation"))


SYSTEMS = {"masked": masked, "pillar": pillar, "in_air": in_air}
OPTIONS = {"every": 1e-12, "snapshots": 2e-12}
