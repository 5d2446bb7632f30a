"""A case on the mesh that each fit of a backtest may see. Collective."""

from tumor_fem.case.case_file import CaseFile
from tumor_fem.case.loading import Case
from tumor_fem.predict.backtest import Study


class Remesher:
    """A mesh that was fine around a later scan would tell the fit where the tumour went.

    Attributes:
        case: the one that was opened last.
    """

    case: Case

    def __init__(self, file: CaseFile) -> None:
        self._file, self._count = file, -1
        self.scans = sorted(file.settings.get("snapshots", []), key=lambda scan: scan["time"])
        self.second_visit = max(sorted({scan["time"] for scan in self.scans})[:2], default=0)

    def until(self, time: float) -> Case:
        """The case, on a mesh that is fine around the scans up to this time."""
        fixed = "box" in self._file.settings["domain"]
        count = 0 if fixed else sum(scan["time"] <= time for scan in self.scans)
        if count != self._count:
            self.case, self._count = self._file.open(scans=self.scans[:count]), count
        return self.case

    def __call__(self, time: float) -> Study:
        case = self.until(time)
        return case.model, case.observations, case.unknowns
