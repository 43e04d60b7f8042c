"""The ``purecl-nb`` command."""

import argparse
import shutil
import signal
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NoReturn

from purecl_nb.app import example, notebooks, report, survey
from purecl_nb.paper.provenance import versions

# Each command is a module with SUMMARY, add_arguments(parser) and run(arguments).
_COMMANDS = {
    "report": report,
    "survey": survey,
    "example": example,
    "notebooks": notebooks,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"purecl-nb: error: {message} (see {self.prog} --help)\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="purecl-nb",
        description="Optimised pure pseudo-Cl estimators, after Smith & Zaldarriaga.",
    )
    version = f"purecl-nb {versions()['purecl-nb']}"
    parser.add_argument("--version", action="version", version=version)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        summary = module.SUMMARY
        module.add_arguments(
            commands.add_parser(name, help=summary, description=summary)
        )
    return parser


def _cause(error: Exception) -> str:
    """Return an error's text. A failed copy lists every file, where one will do."""
    if isinstance(error, shutil.Error) and isinstance(failures := error.args[0], list):
        _source, _target, reason = failures[0]
        return reason
    return str(error) or type(error).__name__


def _interrupt(number: int, _frame: object) -> NoReturn:
    """Act as Ctrl-C does, but once: a terminal that closes may hang up twice."""
    signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


def _complain(message: str, error: BaseException) -> None:
    text = ". ".join([message, *getattr(error, "__notes__", [])])
    print("purecl-nb:", *text.split(), file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status. An error is one line on stderr."""
    arguments = _parser().parse_args(argv)
    try:
        with ExitStack() as restore:
            for stop in signal.SIGTERM, signal.SIGHUP:
                if signal.getsignal(stop) != signal.SIG_IGN:  # as it is under nohup
                    previous = signal.signal(stop, _interrupt)
                    restore.callback(signal.signal, stop, previous)
            _COMMANDS[arguments.command].run(arguments)
    except (ValueError, OSError, MemoryError) as error:
        _complain(f"error: {_cause(error)}", error)
        return 1
    except KeyboardInterrupt as error:
        _complain("interrupted", error)
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
