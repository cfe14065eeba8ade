"""The progress bar."""

import sys
from collections.abc import Iterator

from shom_model.method.step import Step


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    return (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules


def with_progress(steps: Iterator[Step], delay: float) -> Iterator[Step]:
    """The steps, counted on standard error once the run has lasted `delay` seconds."""
    from tqdm import tqdm

    with tqdm(
        desc="shom", bar_format="{desc}: {n:.1f} epochs [{elapsed}{postfix}]", delay=delay, leave=False
    ) as bar:
        for step in steps:
            bar.set_postfix_str(f"surrogate {step.surrogate_value:.10g}", refresh=False)
            bar.update(step.epochs - bar.n)
            yield step
