"""Write simulated scans as NRRD or DICOM. Results are written as NIfTI. Serial."""

from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from tumor_fem.io.images.image import FROM_LPS


def write_nrrd(path: Path, data: np.ndarray, affine: np.ndarray) -> None:
    import SimpleITK

    SimpleITK.WriteImage(itk_image(data.astype(np.float32), FROM_LPS @ affine), str(path), True)


def write_dicom(folder: Path, data: np.ndarray, affine: np.ndarray, day: date) -> None:
    """An MR series with a file for each slice, whose values are rounded to 16-bit integers."""
    from pydicom import Dataset, uid

    affine, spacing = FROM_LPS @ affine, np.linalg.norm(affine[:3, :3], axis=0)
    study, series = uid.generate_uid(), uid.generate_uid()
    folder.mkdir(parents=True)
    for k, plane in enumerate(np.rint(data).astype(np.int16).T):
        file = Dataset()
        file.set_pixel_data(np.ascontiguousarray(plane), "MONOCHROME2", 16)
        file.StudyInstanceUID, file.SeriesInstanceUID = study, series
        file.SOPClassUID, file.Modality, file.InstanceNumber = uid.MRImageStorage, "MR", k + 1
        file.PatientName, file.StudyDate = "Simulated^Patient", f"{day:%Y%m%d}"
        file.PixelSpacing, file.SliceThickness = _short(spacing[1::-1]), _short(spacing)[2]
        file.ImageOrientationPatient = _short((affine[:3, :2] / spacing[:2]).T)
        file.ImagePositionPatient = _short(affine[:3] @ [0, 0, k, 1])
        file.save_as(folder / f"{k:03}.dcm", enforce_file_format=True)


def itk_image(data: np.ndarray, affine: np.ndarray) -> Any:
    """A 2D or 3D array that is indexed from x, with its affine taken as it is."""
    import SimpleITK

    image, spacing = SimpleITK.GetImageFromArray(data.T), np.linalg.norm(affine[:-1, :-1], axis=0)
    image.SetSpacing(spacing.tolist())
    image.SetDirection((affine[:-1, :-1] / spacing).ravel().tolist())
    image.SetOrigin(affine[:-1, -1].tolist())
    return image


def _short(numbers: np.ndarray) -> list[str]:
    """DICOM allows 16 characters for a number."""
    return [f"{number:.7f}" for number in numbers.flat]
