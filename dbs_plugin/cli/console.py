"""Progress and warnings on the terminal."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial

import click

_BAR_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


@contextmanager
def show_progress(label: str, style: str = "bar") -> Iterator[Callable[[float], object] | None]:
    """A callback for the fraction done, or None where nobody would see it."""
    if style == "none":
        yield None
    elif style == "bar" and sys.stderr.isatty():
        from tqdm import tqdm

        bar = tqdm(total=1.0, desc=label, bar_format=_BAR_FORMAT, leave=False)
        with bar, _telling_of_compilation(partial(bar.write, file=sys.stderr)):
            yield lambda done: bar.update(min(done, 1.0) - bar.n)
    else:
        with _telling_of_compilation(partial(click.echo, err=True)):
            yield (lambda done: click.echo(f"progress {done:.3f}")) if style == "lines" else None


@contextmanager
def _telling_of_compilation(tell: Callable[[str], object]) -> Iterator[None]:
    """Otherwise the first run seems to hang."""
    from numba.core import event

    class Teller(event.Listener):
        has_told = False

        def on_start(self, _: event.Event) -> None:
            if not self.has_told:
                self.has_told = True
                tell("Compiling the engine, which happens once after installing.")

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Teller()):
        yield


def printable(text: object) -> str:
    """Text from users' files, with no control character left to steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        click.secho(f"Warning: {printable(warning)}", err=True, fg="yellow")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
