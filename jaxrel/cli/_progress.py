"""Say on stderr what a run is doing, and how long is left."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, ProgressColumn, Task, TimeElapsedColumn

# In a log, a wait shorter than this is not worth a line.
_WORTH_A_LINE = 5.0
# A stage that will end this much later than it said gets a new line at once.
_LONG_DELAY = 60.0


def _about(seconds: float) -> str:
    return f"about {max(seconds, 1):.0f} s" if seconds < 100 else f"about {seconds / 60:.0f} min"


class _Stage:
    def __init__(self, name: str, done: int, total: int, now: float) -> None:
        self.name, self.done, self.total, self.logged = name, done, total, now
        self.compiled_by: float | None = None
        self._steps_at_start = done
        # The first step also compiles, so the rate is measured from its end.
        self._first_step: tuple[float, int] | None = None
        self._finished_by: float | None = None

    def advance(self, done: int, total: int, now: float) -> float:
        """Return by how many seconds this puts off the expected end."""
        self.done, self.total, before = done, total, self._finished_by
        if self._first_step is None and done > self._steps_at_start:
            self._first_step = now, done
        elif self._first_step and done > self._first_step[1]:
            each = (now - self._first_step[0]) / (done - self._first_step[1])
            self._finished_by = now + each * (self.total - done)
        return self._finished_by - before if before and self._finished_by else 0.0

    def status(self, now: float) -> str:
        if self.done == self.total:
            return "done"
        if self.compiled_by is not None:
            left = self.compiled_by - now
            return f"compiling, {_about(left)} left" if left > 0 else "still compiling"
        count = f"{self.done:,} of {self.total:,}" if self.total > 1 else ""
        if self._finished_by is None:
            return count
        return f"{count}, {_about(self._finished_by - now)} left"


class _StatusColumn(ProgressColumn):
    def render(self, task: Task) -> str:
        return task.fields["stage"].status(time.monotonic())


@contextlib.contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None]]:
    """Show bars in a terminal. Elsewhere, print a line for each long wait and as a stage ends."""
    from .._cache import listening

    console, tasks, stages = Console(stderr=True), {}, []
    columns = "{task.description}", BarColumn(), TimeElapsedColumn(), _StatusColumn()
    bars = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)

    def log(stage: _Stage) -> None:
        stage.logged = time.monotonic()
        if not console.is_terminal:
            print(f"{stage.name}: {stage.status(stage.logged)}", file=sys.stderr)

    def report(name: str, done: int, total: int) -> None:
        now = time.monotonic()
        if not stages or stages[-1].name != name or not done:
            stages.append(_Stage(name, done, total, now))
            tasks[name] = bars.add_task(name, total=total, stage=stages[-1])
        delay = stages[-1].advance(done, total, now)
        bars.update(tasks[name], completed=done, total=total)
        is_due = now - stages[-1].logged > 2 * _WORTH_A_LINE or delay > _LONG_DELAY
        if done == total or (done and is_due):
            log(stages[-1])

    def on_compilation(seconds: float | None) -> None:
        if stages and stages[-1].done < stages[-1].total:
            stages[-1].compiled_by = None if seconds is None else time.monotonic() + seconds
            if seconds is not None and seconds > _WORTH_A_LINE:
                log(stages[-1])

    with bars, listening(on_compilation):
        yield report
