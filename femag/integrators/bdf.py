"""The backward differentiation formula."""

from femag.integrators.implicit import Formula, Implicit, two_step


class BDF(Implicit):
    """Variable-step BDF2, solved by Newton-Krylov with the local fields as preconditioner.

    At small damping the exchange modes lie almost on the imaginary axis, where the higher orders
    are unstable, so the order stays at two.
    """

    iterations = 20

    def formula(self, times: list[float], end: float) -> Formula:
        """Return the weights."""
        return two_step(times, end, 0.0)
