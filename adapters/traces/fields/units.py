"""What to say of sizes that cannot be taken for seconds."""

from queuetune.adapters.client.errors import quoted

from ..reading import Notes
from .columns import TIME_UNITS

# Jobs at once on average, beyond which seconds are doubted or ruled out, beside bare times.
MAX_UNDOUBTED_JOBS, MAX_CREDIBLE_JOBS = 20, 500
MIN_LIKELY_MEAN, MAX_LIKELY_MEAN = 1e-4, 1e4  # seconds

WHOLE_SECONDS = (
    "the durations are whole seconds, and most are 0. Log finer ones, such as Apache's %D or "
    "Tomcat's time-taken-ms"
)


def no_duration(columns: str = "") -> str:
    return (
        f"nothing says how long a job took{columns and f', among {columns}'}. Log the durations, "
        "or name their column with --size-column and --duration-unit. If each row is a job, "
        "--service-rate or --load can say how fast they are served"
    )


def doubt_unit(
    notes: Notes, column: str, mean: float, jobs: int, span: float, has_real_time: bool
) -> None:
    """`mean` is that of the bare numbers, and `span` the seconds from the first job to the last."""
    at_once = jobs / (span or 1) * mean
    is_absurd = at_once > MAX_CREDIBLE_JOBS or (at_once > MAX_UNDOUBTED_JOBS and mean > span)
    if not (has_real_time or is_absurd):
        if at_once > MAX_UNDOUBTED_JOBS:
            notes.warnings["unit"] = (
                f"if {quoted(column)} is in seconds, {at_once:,.0f} jobs ran at once on average; "
                "--duration-unit says otherwise"
            )
        return
    means = {unit: mean * TIME_UNITS[unit] for unit in ("s", "ms", "us", "ns")}
    likely = [unit for unit, each in means.items() if MIN_LIKELY_MEAN <= each <= MAX_LIKELY_MEAN]
    likely = likely if len(likely) > 1 else ["s", "ms"]
    notes.question = (
        f"nothing says what unit {quoted(column)} is in. Its jobs may take a mean of "
        f"{', or '.join(_spoken(means[unit]) for unit in likely)}. "
        f"Add {', or '.join(f'--duration-unit {unit}' for unit in likely)}"
    )


def _spoken(seconds: float) -> str:
    unit = next((each for each in ("s", "ms") if seconds >= TIME_UNITS[each]), "us")
    return f"{float(f'{seconds / TIME_UNITS[unit]:.3g}'):,g} {unit}"
