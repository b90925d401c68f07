"""Progress bars on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn


class Display:
    def __init__(self, *, visible: bool) -> None:
        # Rich's own notebook display would need ipywidgets.
        self._console = Console(stderr=True, quiet=not visible, force_jupyter=False)

    def say(self, text: str) -> None:
        self._console.out(text, highlight=False)

    @contextmanager
    def bar(self, title: str, total: int) -> Iterator[Callable[[int], None]]:
        """Yield the function that advances the bar."""
        with Progress(
            TextColumn("{task.description:<15}"),
            BarColumn(),
            MofNCompleteColumn(),
            TimeRemainingColumn(elapsed_when_finished=True),
            console=self._console,
            refresh_per_second=4,
            redirect_stdout=False,
            disable=self._console.quiet,
        ) as progress:
            task = progress.add_task(title, total=total)
            yield lambda amount: progress.advance(task, amount)
