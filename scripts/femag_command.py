"""The `femag` command's entry point. It stands outside the package, to report a failed import."""

import signal
import sys


def main() -> int:
    """Run the command."""
    try:
        from femag import cli
    except ImportError as error:
        print(f"femag: error: {error}", file=sys.stderr)
        return 1
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # PETSc would report a closed pipe as a crash.
    return cli.main()
