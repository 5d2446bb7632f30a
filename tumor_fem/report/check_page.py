"""Say and show what was read from a case, before any fit."""

from pathlib import Path
from typing import Any

import numpy as np

from tumor_fem.case.doses import peak_share
from tumor_fem.case.loading import Case
from tumor_fem.case.timeline import origin_text
from tumor_fem.io.dolfinx_mesh import gather_mesh
from tumor_fem.io.store.destination import Destination
from tumor_fem.io.store.results import write_json
from tumor_fem.model.treatment import Surgery
from tumor_fem.parallel import only_root, total
from tumor_fem.report.check_pictures import check_pictures
from tumor_fem.report.check_tissues import template_record, tissue_records
from tumor_fem.report.check_visits import visits_of
from tumor_fem.report.motions import motion_records
from tumor_fem.report.pages import write_page
from tumor_fem.report.tissue_pictures import tissue_row
from tumor_fem.report.wording import date_of

CHECK_FILES = ("check.html", "check.json")
_FORMAT_VERSION = 1


def check_summary(case: Case) -> dict[str, Any]:
    """The contents of check.json. Collective."""
    domain, space, treatments = case.domain, case.domain.space, case.model.treatments
    seen = [o for o in case.observations if not o.window]
    origin = origin_text(case.time_origin)
    snapshots = []
    for scan in sorted(seen, key=lambda o: (o.time, o.threshold or 0)):
        count = total(domain.comm, scan.sampler.counts)
        snapshots.append(
            {
                "source": scan.name,
                "time": scan.time,
                "date": origin and date_of(scan.time, origin),
                "threshold": scan.threshold,
                "shows": scan.shows,
                "values": int(count),
                "mean": total(domain.comm, scan.sampler.counts @ scan.values) / max(count, 1),
                **vars(case.readings[scan]),
            }
        )
    return {
        "format_version": _FORMAT_VERSION,
        "case": str(case.path),
        "unit": domain.frame.unit,
        "time_origin": origin,
        "symmetry": space.symmetry,
        "mesh": {
            "vertices": space.vertex_count,
            "cells": space.cell_count,
            "volume": space.integral(1.0),
            "box": np.column_stack([space.low, space.high]).tolist(),
        },
        "tissues": tissue_records(case),
        "template": template_record(case),
        "snapshots": snapshots,
        "registration": motion_records(case),
        "treatments": [
            {
                "kind": type(treatment).__name__.lower(),
                "doses": len(treatment.times),
                "kills": treatment.victims(case.model.cells),
                "total": float(treatment.amounts().sum()),
                "peak_share": peak_share(domain, treatment.dose_map),
            }
            for treatment in treatments
            if not isinstance(treatment, Surgery)
        ],
        "surgery": [_cavity(case, item) for item in treatments if isinstance(item, Surgery)],
        "warnings": list(domain.notes),
        "notes": domain.remarks,
    }


def _cavity(case: Case, surgery: Surgery) -> dict[str, Any]:
    space = case.domain.space
    inside = surgery.removed(space, case.domain.tissues)
    share = space.mean(inside)
    centre = [space.mean(inside * axis) / share for axis in space.points.T]
    return {"time": surgery.time, "volume": space.integral(inside), "centre": centre}


def save_check(case: Case, summary: dict[str, Any], destination: Destination) -> Path:
    """Write check.json and check.html, whose path is returned. Collective."""
    space = case.domain.space
    mesh = gather_mesh(space, case.domain.tissues)
    on_vertices = {o: space.gather(o.sampler.to_picture(o.values)) for o in case.readings}

    def write() -> None:
        assert mesh is not None
        visits = list(visits_of(case, mesh, on_vertices))
        rows, viewer = check_pictures(mesh, visits, case.domain.frame.cut, summary["time_origin"])
        tissues = tissue_row(mesh, summary["tissues"], visits, case.domain.frame)
        with destination.writing() as staging:
            write_json(staging / "check.json", summary)
            write_page(
                staging / "check.html", summary, mesh, rows=rows, viewer=viewer, tissues=tissues
            )

    only_root(space.comm, write)
    return destination.folder / "check.html"
