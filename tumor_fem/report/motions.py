"""How a visit's registration is reported."""

from pathlib import Path
from typing import Any

from tumor_fem.io.images.registration import Motion


def motion_record(anatomy: Path, motion: Motion) -> dict[str, Any]:
    return {
        "anatomy": str(anatomy),
        "transform": motion.matrix.tolist(),
        "rotation": motion.rotation,
        "shift": motion.shift,
        "similarity": motion.similarity,
        "doubt": motion.doubt,
        "doubtful": bool(motion.misgivings),
    }


def motion_text(record: dict[str, Any]) -> str:
    return (
        "Registered {anatomy} to the first visit: turned by {rotation:.1f}° and moved by "
        "{shift:.3g}, with similarity {similarity:.2f}; two searches agree to {doubt:.2g}."
    ).format_map(record)
