"""How scans depart from the model's density, beyond their white noise."""

from dataclasses import dataclass, fields

import numpy as np

from tumor_fem.errors import InputError


@dataclass(frozen=True)
class ScanErrors:
    """The size of each error of a visit. The data size any that is None, and 0 rules one out.

    Attributes:
        smooth, smooth_length: the standard deviation of smooth noise, as a density, and its
            correlation length.
        shift: the standard deviation, on each axis, of a rigid displacement.
        warp, warp_length: those of a displacement of the tumour's edge, along its normal.
        hidden_below: the density under which a scan shows zero.
        restart: the share, from 0 to 1, of a visit's disagreement with the model that is the
            model's own error. The solution moves this far towards each scan.
    """

    smooth: float | None = None
    smooth_length: float | None = None
    shift: float | None = None
    warp: float | None = None
    warp_length: float | None = None
    hidden_below: float | None = None
    restart: float | None = None

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            if (value := getattr(self, name)) is not None and not 0 <= value < np.inf:
                raise InputError(f"the scans' {name} must be 0 or more, not {value}")
        if 0 in (self.smooth_length, self.warp_length):
            raise InputError("the scans' smooth_length and warp_length must be positive")
        if (self.restart or 0) > 1:
            raise InputError(f"restart is a share from 0 to 1, not {self.restart}")
