"""How a mesh's tissues, and the fit of the template that gave them, are reported."""

from typing import Any

import numpy as np

from tumor_fem.case.loading import Case
from tumor_fem.case.values import TEMPLATE
from tumor_fem.io.images.template import TISSUE_NAMES
from tumor_fem.io.images.template_fit import TemplateFit
from tumor_fem.model.fields import cell_tags
from tumor_fem.parallel import joined, summed

# A parcellation has hundreds of labels.
_MOST_LINES = 8


def tissue_records(case: Case) -> list[dict[str, Any]]:
    """One for each tag of the mesh. Collective."""
    space, tissues = case.domain.space, case.domain.tissues
    if tissues is None:
        return []
    tags = cell_tags(space, tissues)
    present = np.unique(joined(space.comm, np.unique(tags)))
    own = np.bincount(np.searchsorted(present, tags), space.cell_volumes, len(present))
    names = TISSUE_NAMES if case.settings["domain"].get("tissues") == TEMPLATE else {}
    return [
        {"tag": tag, "name": names.get(tag), "volume": volume, "share": volume / space.volume}
        for tag, volume in zip(present.tolist(), summed(space.comm, own).tolist(), strict=True)
    ]


def template_record(case: Case) -> dict[str, Any] | None:
    """None unless the template was registered. Collective."""
    fits = case.domain.frame.fits.values()
    return case.domain.comm.bcast(next(map(fit_record, fits), None))


def fit_record(fit: TemplateFit) -> dict[str, Any]:
    return {
        "name": TEMPLATE,
        "image": fit.name,
        "transform": fit.matrix.tolist(),
        "scales": fit.scales.tolist(),
        "rotation": fit.rotation,
        "dice": fit.dice,
        "similarity": fit.similarity,
        "doubtful": bool(fit.misgivings),
    }


def fit_line(record: dict[str, Any]) -> str:
    word, key = ("similarity",) * 2 if record["dice"] is None else ("Dice", "dice")
    scales = ", ".join(f"{scale:.2f}" for scale in record["scales"])
    return (
        f"Registered the ICBM152 template to {record['image']}: {word} {record[key]:.2f}, "
        f"scaled by {scales} and turned by {record['rotation']:.0f}°."
    )


def tissue_title(record: dict[str, Any]) -> str:
    return f"{record['tag']} ({record['name']})" if record["name"] else str(record["tag"])


def tissue_lines(summary: dict[str, Any]) -> list[str]:
    """What `check` prints of the tissues in its summary."""
    tissues, template = summary["tissues"], summary["template"]
    largest = sorted(tissues, key=lambda record: -record["volume"])[:_MOST_LINES]
    lines = [
        f"Tissue {tissue_title(record)}: volume {record['volume']:.6g}, {record['share']:.1%}"
        for record in tissues
        if record in largest
    ]
    if rest := len(tissues) - len(largest):
        lines.append(f"Tissues: {rest} smaller ones besides")
    return lines + ([fit_line(template)] if template else [])
