"""A stage's state in a journal, and its way back from any version of the record. Collective."""

from dataclasses import asdict

import numpy as np

from tumor_fem.inverse.auto.descent.fit import Fit, State
from tumor_fem.inverse.journal import Journal
from tumor_fem.inverse.optimiser import Stage


def keep(fit: Fit, journal: Journal) -> None:
    extras = {"stage": asdict(fit.stage), "even": _even(fit)}
    journal.keep(fit.stage.name, lambda: vars(fit.state) | extras, always=True)


def resume(fit: Fit, journal: Journal) -> None:
    """Stand where the journal's last record of this stage does, if it still has a meaning."""
    if not (record := journal.recall(fit.stage.name)):
        return
    latent = record["latent"]
    # Versions 1 and 2 had only even lattices.
    alike = record.pop("even", True) == _even(fit)
    if "anchor_latent" not in record:
        usable = alike and _start_from_version_1(fit, latent)
    elif usable := alike and len(latent) == len(fit.state.latent):
        fit.stage, fit.state = Stage(**record.pop("stage")), State(**record)
        return
    how = "from" if usable else "without"
    journal.say(f"{fit.stage.name}: starting again {how} the older checkpoint's estimate")


def _even(fit: Fit) -> bool:
    return all(block.lattice.even for block, _ in fit.blocks if block.lattice)


def _start_from_version_1(fit: Fit, latent: np.ndarray) -> bool:
    """Of such a checkpoint only the latent serves, and only if the blocks mean what they did."""
    blocks = [block for block, _ in fit.blocks if block.name != "restart"]
    alike = not any(block.log_unit for block in blocks if block.name != "diffusion")
    if usable := alike and len(latent) == sum(block.basis.shape[1] for block in blocks):
        fit.state.latent[: len(latent)] = latent
    return usable
