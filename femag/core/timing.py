"""Wall-clock timers for the costly parts of a run."""

import time
from collections.abc import Callable
from functools import wraps

from femag.core import memory_guard
from femag.core.errors import OutOfMemoryError
from femag.core.parallel import world

_calls: dict[str, int] = {}
_seconds: dict[str, float] = {}


class Timings(dict[str, tuple[int, float]]):
    """`{task: (calls, seconds)}`, which prints as a table."""

    def __str__(self) -> str:
        lines = [f"{'task':<34}{'calls':>9}{'seconds':>10}{'ms per call':>13}"]
        for task, (calls, seconds) in sorted(self.items()):
            lines.append(f"{task:<34}{calls:>9}{seconds:>10.3f}{1e3 * seconds / calls:>13.3f}")
        return "\n".join(lines)


def timed[**P, T](task: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Book a function's calls and time under `task`.

    These are the costly parts of a run, so this is also where a lack of memory gets its message.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @wraps(function)
        def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
            start = time.perf_counter()
            try:
                return function(*args, **kwargs)
            except OutOfMemoryError:
                raise
            except MemoryError as error:
                raise memory_guard.exhausted(task, error) from None
            except (RuntimeError, ValueError) as error:
                if (shortage := memory_guard.exhausted_on_card(task, error)) is None:
                    raise
                raise shortage from None
            finally:
                _calls[task] = _calls.get(task, 0) + 1
                _seconds[task] = _seconds.get(task, 0.0) + time.perf_counter() - start

        return wrapper

    return decorate


def timings(reset: bool = False) -> Timings:
    """Return the calls and the wall time of each task so far, as the slowest rank saw them.

    A task's time includes that of the tasks it calls.

    - `reset`: whether to start the count anew afterwards.
    """
    report = Timings()
    for calls, seconds in world().allgather((_calls, _seconds)):
        for task in calls:
            before = report.get(task, (0, 0.0))
            report[task] = (max(before[0], calls[task]), max(before[1], seconds[task]))
    if reset:
        _calls.clear()
        _seconds.clear()
    return report
