"""Write simulated scans as NRRD or DICOM. Results are written as NIfTI. Serial."""

from datetime import date
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np

from tumor_fem.io.images.image import FROM_LPS


def write_nrrd(path: Path, data: np.ndarray, affine: np.ndarray) -> None:
    import SimpleITK

    SimpleITK.WriteImage(itk_image(data.astype(np.float32), FROM_LPS @ affine), str(path), True)


def write_dicom(folder: Path, data: np.ndarray, affine: np.ndarray, day: date) -> None:
    """An MR series with a file for each slice, whose values are rounded to 16-bit integers."""
    import SimpleITK

    image = itk_image(np.rint(data).astype(np.int16), FROM_LPS @ affine)
    directions = np.reshape(image.GetDirection(), (3, 3)).T[:2].ravel()
    tags = {"0008|0060": "MR", "0010|0010": "Simulated^Patient", "0020|0037": _listed(directions)}
    tags |= dict.fromkeys(("0008|0020", "0008|0021"), f"{day:%Y%m%d}")
    tags |= {key: f"2.25.{uuid4().int}" for key in ("0020|000d", "0020|000e", "0020|0052")}
    folder.mkdir(parents=True)
    writer = SimpleITK.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    for k in range(image.GetDepth()):
        plane, position = image[:, :, k], image.TransformIndexToPhysicalPoint((0, 0, k))
        for key, value in (
            tags | {"0020|0013": str(k + 1), "0020|0032": _listed(position)}
        ).items():
            plane.SetMetaData(key, value)
        writer.SetFileName(str(folder / f"{k:03}.dcm"))
        writer.Execute(plane)


def itk_image(data: np.ndarray, affine: np.ndarray) -> Any:
    """A 2D or 3D array that is indexed from x, with its affine taken as it is."""
    import SimpleITK

    image, spacing = SimpleITK.GetImageFromArray(data.T), np.linalg.norm(affine[:-1, :-1], axis=0)
    image.SetSpacing(spacing.tolist())
    image.SetDirection((affine[:-1, :-1] / spacing).ravel().tolist())
    image.SetOrigin(affine[:-1, -1].tolist())
    return image


def _listed(numbers: np.ndarray) -> str:
    return "\\".join(f"{number:.7f}" for number in numbers)
