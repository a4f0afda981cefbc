"""The small-signal resistance between a contact and the ground."""

import numpy as np

from femag.core.errors import InputError
from femag.core.types import Array
from femag.operators.transport import Terminal
from femag.transport.device import Device


def ground(contacts: list[Terminal]) -> Terminal | None:
    """Return the first contact at 0 V, or else the first with any voltage."""
    held = [contact for contact in contacts if contact.is_voltage]
    return next((contact for contact in held if contact.drive.is_zero), held[0] if held else None)


def small_signal(device: Device, index: int, m: Array, t: float) -> float:
    """Return dV/dI of one contact, while all others keep their sources."""
    problem, terminals = device.problem, device.problem.terminals
    if (circuit := problem.circuit) is not None:
        (response,) = device.responses(m, t, [(np.zeros(0), 1.0)])
        return float(circuit.period / abs(device.currents(response)[index]))
    reference = ground([terminal for i, terminal in enumerate(terminals) if i != index])
    if reference is None:
        raise InputError(
            f"{terminals[index].name!r} is the ground, and no other contact holds a voltage; ask "
            "for the resistance of another contact"
        )
    floating = [i for i, terminal in enumerate(terminals) if terminal.floats and i != index]
    units = np.eye(len(terminals))[[index, *floating]]
    responses = device.responses(m, t, [(unit, 0.0) for unit in units])
    currents = np.array([device.currents(response) for response in responses])
    # A contact that floats keeps its current, or the voltage V + R I behind its resistor.
    resistors = np.array([terminal.resistance for terminal in terminals])
    kept = np.where(resistors > 0, units + resistors * currents, currents)[:, floating]
    weights = np.append(1, np.linalg.solve(kept[1:].T, -kept[0]))
    own, other = (
        weights @ [device.equations.mean_potential(response, c.faces) for response in responses]
        for c in (terminals[index], reference)
    )
    return float((own - other) / (weights @ currents[:, index]))
