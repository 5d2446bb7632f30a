"""What a fit found of the scans' errors, in plain words."""

import numpy as np

from tumor_fem.inverse.auto.descent.fit import Fit
from tumor_fem.inverse.auto.scans.noise import MESH_DOUBT
from tumor_fem.model.scan_errors import ScanErrors
from tumor_fem.parallel import summed

# Residuals this many times the noise are not noise.
_EXCESS = 1.5


def error_notes(errors: ScanErrors) -> list[str]:
    """A sentence for each error that did not vanish."""
    sentences = {
        "hidden_below": "The scans are zero outside an outline, which is read as a density below "
        "{hidden_below:.2g}, not as none.",
        "smooth": "The scans have smooth errors of about {smooth:.2g} in density, in patches about "
        "{smooth_length:.2g} across.",
        "shift": "Visits disagree in position by about {shift:.2g} on each axis, in the mesh's "
        "unit of length.",
        "warp": "The tumour's edge lies about {warp:.2g} from where the model puts it, in the "
        "mesh's unit of length, in stretches about {warp_length:.2g} long.",
        "restart": "The model errs from one visit to the next, so the fit and any forecast move "
        "{restart:.0%} of the way to each scan.",
    }
    return [text.format(**vars(errors)) for name, text in sentences.items() if vars(errors)[name]]


def residual_warnings(fit: Fit) -> list[str]:
    """Name the source whose residuals in the tumour exceed its noise most, if any does.

    What the healthy tissue shows too is noise, however smooth. Where an outline hides that tissue,
    the smooth error that the fit found stands in for it. Collective.
    """
    weighting, layout, latent = fit.weighting, fit.layout, fit.state.latent
    shifted = np.zeros_like(latent)
    if "shift" in fit.priors.terms:
        for part, _ in fit.priors.places(fit.priors.terms["shift"]):
            shifted[part] = latent[part]
    seen = fit.misfit.likelihood(shifted, fit.seen)
    sums = np.zeros((len(weighting.observations), 4))
    for row, scan in zip(sums, weighting.observations, strict=True):
        if scan.threshold is None:
            within = scan.sampler.matrix @ layout.tumour > 0.4
            squares = seen.residuals(scan) ** 2
            row[:] = (
                within.sum(),
                (scan.sampler.counts * within) @ squares,
                *np.sum([~within, ~within * squares], axis=1),
            )
    rows, squares, healthy_rows, healthy = summed(fit.comm, sums).T
    noise = np.maximum(weighting.noise**2, healthy / np.maximum(healthy_rows, rows + 1))
    if layout.errors.hidden_below:
        noise += (fit.errors().smooth or 0) ** 2
    expected = rows * (noise + weighting.floor_variance) + MESH_DOUBT**2 * fit.linear.mesh_error
    names, worst = np.array([o.name for o in weighting.observations]), (0.0, "")
    for name in dict.fromkeys(names[rows > 0]):
        own = (names == name) & (rows > 0)
        ratio = np.sqrt(squares[own].sum() / expected[own].sum())
        # Few rows pin down neither the residual nor the noise.
        if ratio > _EXCESS * (1 + 2 / np.sqrt(rows[own].sum())):
            worst = max(worst, (float(ratio), str(name)))
    if not worst[0]:
        return []
    return [
        f"The residual is {worst[0]:.1f} times the noise in {worst[1]}. The uncertainty allows "
        "for this as an error of the scans and of the model, which is usual for a real tumour. "
        "Otherwise check the registration of the visits, which `tumor-fem check --out` shows, and "
        "then the reaction's sign convention, the boundary, the diffusivity and the times."
    ]
