"""Which of a cohort's subjects make up its population, and the summary of them all. Serial."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from tumor_fem.errors import InputError, listed
from tumor_fem.inverse.population.population import Member
from tumor_fem.study.subject_folder import Record, SubjectFolder

# What a subject's record keeps of its fit, and what the cohort's keeps of a typical one.
_OF_EACH = ("verdict", "warnings", "agreement", "rms_residual", "log_evidence")
_OF_ONE = ("reaction", "exponent", "laws", "species", "parameters", "unknowns")
_UNITS = ("unit", "assumed_unit", "time_unit")


class Roster:
    """The subjects, sorted by how their fits went.

    Attributes:
        alike: the folders of those that were fitted with the commonest law and units.
        members: those of them whose fits are trusted.
    """

    def __init__(
        self, folders: Mapping[str, SubjectFolder], fits: Mapping[str, Record], out: Path
    ) -> None:
        self._folders, self._fits, self._out = folders, fits, out
        fitted = {
            name: Member(folders[name].subject.group, fit)
            for name, fit in fits.items()
            if not fit["failure"]
        }
        self._faults = {name: fit["failure"] for name, fit in fits.items()}
        self.alike, self.members = dict[str, SubjectFolder](), dict[str, Member]()
        for name, member in sorted(fitted.items(), key=lambda item: _rarity(item[1], fitted)):
            faults = (member.unlike(fitted[other]) for other in self.alike)
            if fault := next(filter(None, faults), None):
                self._faults[name] = f"It {fault} as the others do."
            else:
                self.alike[name] = folders[name]
        self.alike = {name: folders[name] for name in fitted if name in self.alike}
        for name in self.alike:
            if (verdict := fits[name]["verdict"])["trusted"]:
                self.members[name] = fitted[name]
            else:
                self._faults[name] = verdict["headline"]
        if not fitted:
            causes = "".join(f"\n  {name}: {fault}" for name, fault in self._faults.items())
            raise InputError(f"no subject could be fitted:{causes}")

    def summary(self, found: Record) -> Record:
        """With the population's findings."""
        records = [self._record(name) for name in self._fits]
        pooled, fits = len(self.members), [self._fits[name] for name in self.alike]
        left = [name for name in self._fits if name not in self.members]
        headline = f"All {pooled} subjects were fitted and pooled."
        if left:
            headline = f"{pooled} of {len(records)} subjects were pooled, without {listed(left)}."
        warnings = [f"{name} is left out: {self._faults[name]}" for name in left]
        if odd := [name for name in self.members if self._fits[name]["verdict"]["faults"]]:
            warnings.append(
                f"The visits of {listed(odd)} are at odds under this model, which may bias the "
                "population. Each one's report says how."
            )
        keys = Counter(self._fits[name]["key"] for name in self.members)
        if twins := [name for name in self.members if keys[self._fits[name]["key"]] > 1]:
            warnings.append(
                f"{listed(twins)} have the same scans as each other. Check their files."
            )
        if self.members and any(name in self.alike for name in left):
            warnings.append("The population is thus that of the tumours which this model can fit.")
        return (
            {"verdict": {"trusted": not (left or odd), "headline": headline}, "subjects": records}
            | {key: fits[0][key] for key in _OF_ONE}
            | {key: next((fit[key] for fit in fits if fit[key]), None) for key in _UNITS}
            | found
            | {"warnings": warnings + found["warnings"]}
        )

    def _record(self, name: str) -> Record:
        folder, fit = self._folders[name], self._fits[name]
        status = (
            "pooled"
            if name in self.members
            else "not trusted"
            if name in self.alike
            else "unlike the others"
        )
        record: Record = {"subject": name, "group": folder.subject.group, "case": str(folder.case)}
        record |= {"status": "failed" if fit["failure"] else status, "reason": self._faults[name]}
        if fit["failure"]:
            return record | {"kept": False, "estimates": {}}
        estimates = {
            key: {"value": value, "interval": ends if fit["verdict"]["trusted"] else None}
            for key, (value, *ends) in fit["pooled"]["estimates"].items()
        }
        place = folder.folder.relative_to(self._out).as_posix()
        record |= {"kept": fit.get("kept", False), "folder": place, "estimates": estimates}
        return record | {key: fit[key] for key in _OF_EACH}


def _rarity(member: Member, fitted: Mapping[str, Member]) -> int:
    return sum(bool(member.unlike(other)) for other in fitted.values())
