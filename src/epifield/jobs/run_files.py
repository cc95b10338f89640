"""The files of a run: those of its parts, and the report."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..analysis.run import Run
from ..analysis.workers import Assistant
from ..files.stored.output import replacing, write_text
from ..files.stored.ownership import KINDS
from ..report.html.pictures import picture_task, slider_task
from ..report.html.views import Slider
from .export import REPORT, RUN, DatasetResult


class Drawings:
    """The pictures of a run and the frames of its slider, begun early if there is an assistant."""

    def __init__(self, assistant: Assistant) -> None:
        self._assistant = assistant
        self._pictures: dict[str, Callable[[], bytes]] = {}
        self._slider: Callable[[], Slider] | None = None

    def begin(self, stem: str, part: Any) -> None:
        if self._assistant.is_at_hand:
            self._pictures[stem] = self._assistant.begin(picture_task(part))
            if stem == "simulation":
                self._slider = self._assistant.begin(slider_task(part))

    def finish(self, run: Run) -> tuple[dict[str, bytes], Slider]:
        """The assistant works from the first that was begun, so this works from the last."""
        tasks = {
            stem: picture_task(part) for stem, part in run._parts().items() if stem not in self._pictures
        }
        drawn = {stem: task() for stem, task in tasks.items()}
        if "equilibrium" in self._pictures:
            drawn["equilibrium"] = self._pictures.pop("equilibrium")()
        slider = (self._slider or slider_task(run.simulation))()
        return drawn | {stem: task() for stem, task in reversed(self._pictures.items())}, slider


def export_run(run: Run, folder: Path, drawings: Drawings) -> None:
    for kind, part in (run._parts() | {"simulation": DatasetResult(run.scenario, run.simulation)}).items():
        for file in KINDS[kind].files:
            # The pictures are drawn once, for their files and the report.
            if file.writer is not None and file.name != f"{kind}.png":
                file.writer(part, folder / file.name)
    RUN.write(run, folder)
    from ..report.html.page import page

    drawn, slider = drawings.finish(run)
    for kind, picture in drawn.items():
        with replacing(folder / f"{kind}.png") as draft:
            draft.write_bytes(picture)
    write_text(folder / REPORT, page(run, drawn, slider))
