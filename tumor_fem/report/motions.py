"""How a visit's registration is reported."""

from typing import Any

from tumor_fem.case.loading import Case


def motion_records(case: Case) -> list[dict[str, Any]]:
    """One for each anatomy that has been registered so far. Collective."""
    return [
        {
            "anatomy": str(anatomy),
            "transform": motion.matrix.tolist(),
            "rotation": motion.rotation,
            "shift": motion.shift,
            "similarity": motion.similarity,
            "doubt": motion.doubt,
            "doubtful": bool(motion.misgivings) or motion.parts_tumours,
        }
        for anatomy, motion in case.motions().items()
    ]


def motion_text(record: dict[str, Any]) -> str:
    return (
        "Registered {anatomy} to the first visit: turned by {rotation:.1f}° and moved by "
        "{shift:.3g}, with similarity {similarity:.2f}; two searches agree to {doubt:.2g}."
    ).format_map(record)
