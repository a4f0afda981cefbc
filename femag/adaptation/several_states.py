"""One mesh for several states, such as the wells and the saddles of a path."""

from collections.abc import Sequence

from femag.adaptation.remesher import Remesher
from femag.fields.field import Field

#: Each state asks for a mesh on which it has this share of the error that is allowed.
_AIM = 0.7


def refine_for_states(remesher: Remesher, states: Sequence[Field], may_refine: bool) -> bool:
    """Go to a mesh that resolves them all, unless this one does. Tells if the mesh is new."""
    magnet = remesher.system.magnet
    tol = remesher.accuracy.tol
    demands = []
    errors = []
    for state in states:
        magnet.move_to(magnet.state_with(magnet.directions("a state", state)))
        errors.append(remesher.errors())
        demands.append(remesher.demand(errors[-1], _AIM * tol))
    worst = max(range(len(states)), key=lambda i: errors[i].whole)
    if errors[worst].whole <= tol:
        return False
    magnet.move_to(magnet.state_with(magnet.directions("a state", states[worst])))
    remesher.standing += demands
    if may_refine and not remesher.limited and remesher.remesh(errors[worst]):
        return True
    remesher.warn_of_miss(errors[worst].whole, " on the path")
    return False
