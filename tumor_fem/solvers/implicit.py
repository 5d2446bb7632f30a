"""One implicit stage,  M(U − w) + τ R(U, t) = 0,  by SNES, and the solves with its Jacobian."""

import weakref
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from tumor_fem.errors import InputError, SolveError
from tumor_fem.parallel import summed, total
from tumor_fem.solvers.operator import Operator
from tumor_fem.solvers.options import (
    STEP_OPTIONS,
    Solver,
    blamed_on_options,
    configure,
    reason_name,
    spelt,
    step_options,
)
from tumor_fem.solvers.pattern import Derivative
from tumor_fem.solvers.unused_options import strays, unread, warn_unused

# A new preconditioner costs about as much as this many Krylov iterations.
_REBUILD_COST = 40
# Preconditioners kept at once, by dimension; in 3D they are large and quick to make.
_MOST_KEPT = {1: 16, 2: 8, 3: 3}
# Tangent and adjoint solves may be this many times less exact than the state's, whose error would
# disturb a line search.
_LINEAR_SLACK = 100
_MOST_LAGGED_ITERATIONS = 300
_SHARP_FALL = 3e-3
# Rounding can hold a linear solve's relative residual above its tolerance, but not above this.
_ROUNDING = 1e-8


class _Kept:
    """A SNES for one τ, whose preconditioner outlives steps and sweeps until it grows stale."""

    def __init__(self, snes: PETSc.SNES, frozen: PETSc.Mat | None) -> None:
        self.snes, self.ksp, self.frozen = snes, snes.getKSP(), frozen
        self._fewest: dict[str, float] = {}
        self.wasted = 0.0

    def count(self, kind: str, iterations: float) -> None:
        self._fewest[kind] = min(self._fewest.get(kind, iterations), iterations)
        self.wasted += max(0, iterations - max(1.5 * self._fewest[kind], 3))

    def destroy(self) -> None:
        for item in (self.ksp, self.snes, self.frozen):
            if item is not None:
                item.destroy()


class ImplicitSolver:
    """Solves stages of one operator. All methods are collective."""

    def __init__(self, operator: Operator, solver: Solver) -> None:
        self.operator, self.solver, self._tolerance = operator, solver, solver.tolerance
        self.equation, self.pattern = operator.equation, operator.blocks
        self.states = states = self.equation.states
        PETSc.garbage_cleanup(states.comm)
        self.solves = self.iterations = 0
        self.given = solver.overrides(STEP_OPTIONS)
        #: Warnings about PETSc options that the solves so far have not used.
        self.warnings = warn_unused(strays(states.comm, solver))
        self._unjudged = list(self.given)

        fixed = self.equation.prescribed.places
        self._fixed_owned = fixed[fixed < states.owned]
        #: Which values of a local state are not prescribed.
        self.free = np.ones(states.size, dtype=bool)
        self.free[fixed] = False
        self._coupled = self.free[self.pattern.rows] & self.free[self.pattern.columns]
        self._uncoupled = np.flatnonzero(~self._coupled)
        self._fixed_links = np.flatnonzero(~self.free[self.pattern.links].all(axis=0))

        self._jacobian = self.pattern.petsc_matrix(linked=True)
        # Its values, and views of those on the pattern, on the links and on the diagonal.
        ends = np.cumsum([len(self._coupled), self.pattern.links.shape[1]])
        self._values = np.zeros(ends[-1] + states.owned)
        self._entries, self._links, self._on_diagonal = np.split(self._values, ends)
        self._x, self._f = self._jacobian.createVecs()
        self._b, self._correction = self._x.duplicate(), self._x.duplicate()
        self._kept: OrderedDict[int, _Kept] = OrderedDict()
        self._tau = self._loaded_tau = self._norm = 0.0
        # The τ of the last solve, if it converged in one Newton step with the present Jacobian.
        self._served_tau = 0.0
        self._lagging = self._outrun = False

    def refresh(self) -> None:
        """Call after setting the equation's coefficients."""
        self._served_tau = 0.0
        if self.operator.refresh():
            self._loaded_tau = 0.0

    def loosen(self, factor: float) -> None:
        """From now on, solve to this many times the solver's tolerance."""
        self._tolerance = factor * self.solver.tolerance

    @contextmanager
    def no_finer_than(self, tolerance: float) -> Iterator[None]:
        """Loosen the tolerance within this context, for solves that only estimate an error."""
        usual, self._tolerance = self._tolerance, max(self._tolerance, tolerance)
        try:
            yield
        finally:
            self._tolerance = usual

    def move_to(self, state: np.ndarray, time: float, tau: float) -> None:
        """Set the point at which the operator and the stage's Jacobian are evaluated."""
        self.equation.set_state(state)
        self.equation.set_time(time)
        self._tau = tau

    def solve(self, base: np.ndarray, guess: np.ndarray, time: float, tau: float) -> np.ndarray:
        """The stage's local state U, from w = `base`."""
        owned = self.states.owned
        self._base, self._outrun, self._tau = base[:owned], False, tau
        self.equation.set_time(time)
        # At a sharp front an extrapolated guess can overshoot, and where γ is steep in ρ, as
        # √ρ is, Newton's method can turn the wrong way. Then start again from w with γ lagged.
        for start, lagging in ((guess, False), (base, True)):
            self._lagging = lagging
            start = self.equation.prescribed.imposed(start)
            self.equation.set_state(start)
            self._x.array_w[:] = start[:owned]
            whole, change = (self.states.mass * (start[:owned] - w) for w in (0, self._base))
            size, moved = np.sqrt(
                summed(self.states.comm, np.array([whole @ whole, change @ change]))
            )
            # Many tiny steps must not each err by the whole tolerance.
            failure = self._newton(self._tolerance * np.clip(300 * moved, 0.01 * size, size))
            self._lagging = False
            if failure is None:
                return self.states.spread(self._x.array_r)
        if failure and total(self.states.comm, self._outrun):
            failure += "; the density blows up, or grows too fast for the time step"
        elif self.given:
            failure = f"{failure}; try without the PETSc options {spelt(self.given)}"
        raise SolveError(f"the solve at time {time:.6g} failed: {failure}")

    def _newton(self, tolerance: float) -> str | None:
        """Run SNES from the present state; the reason if it fails."""
        if not np.isfinite(tolerance):
            return "the density is not finite"
        kept = self._solver_for_tau()
        snes, ksp = kept.snes, kept.ksp
        snes.setTolerances(atol=tolerance, rtol=1e-3 * self._tolerance, stol=1e-14)
        # Inexact Newton: with a nonlinear flux, a tighter linear solve would gain nothing.
        ksp.setTolerances(atol=0.5 * tolerance, rtol=1e-9 if self.operator.semilinear else 1e-4)
        ksp.setInitialGuessNonzero(False)
        if self._lagging:
            snes.setTolerances(max_it=_MOST_LAGGED_ITERATIONS)
        with blamed_on_options(self.given):
            snes.solve(None, self._x)
        self.solves += 1
        self.iterations += snes.getLinearSolveIterations()
        reason = snes.getConvergedReason()
        if reason == PETSc.SNES.ConvergedReason.CONVERGED_ITS:
            raise self._inexact("end Newton's method without a test of its residual")
        failure = None
        # A tiny step means convergence only if rounding, not a steep γ, is what keeps it tiny.
        stuck = reason == PETSc.SNES.ConvergedReason.CONVERGED_SNORM_RELATIVE
        if reason <= 0 or (stuck and snes.getFunctionNorm() > 1e-5 * tolerance / self._tolerance):
            failure = "Newton's method gave " + reason_name(PETSc.SNES.ConvergedReason, reason)
            if reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
                cause = reason_name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())
                failure += f" ({cause})"
        elif steps := snes.getIterationNumber():
            kept.count("newton", snes.getLinearSolveIterations() / steps)
            self.warnings += warn_unused(unread(self.states.comm, self._unjudged, snes.prefix))
            self._unjudged = []
        if failure or self._lagging:
            kept.wasted, self._served_tau = np.inf, 0.0
        elif steps:
            self._served_tau = self._tau if steps == 1 else 0.0
        return failure

    def solve_linear(
        self, rhs: np.ndarray, guess: np.ndarray | None = None, transpose: bool = False
    ) -> np.ndarray:
        """Solve with the Jacobian at the present point; zero where the density is prescribed."""
        kept, self._served_tau = self._solver_for_tau(), 0.0
        self._load_jacobian(transpose)
        self._b.array_w[:] = rhs * self.free[: self.states.owned]
        ksp = kept.ksp
        ksp.setOperators(self._jacobian, kept.frozen or self._jacobian)
        ksp.setTolerances(atol=0.0, rtol=_LINEAR_SLACK * self._tolerance)
        warm = guess is not None and kept.frozen is not None
        ksp.setInitialGuessNonzero(warm)
        if guess is not None:
            self._x.array_w[:] = guess[: self.states.owned]
        self._krylov(kept, self._b, self._x)
        if ksp.getIterationNumber():
            kept.count("linear", ksp.getIterationNumber())
        if self.given:
            self._refine(kept)
        return self.states.spread(self._x.array_r)

    def _krylov(self, kept: _Kept, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        ksp = kept.ksp
        with blamed_on_options(self.given):
            ksp.solve(rhs, solution)
        self.solves += 1
        self.iterations += ksp.getIterationNumber()
        if ksp.getConvergedReason() <= 0:
            kept.wasted = np.inf
            cause = reason_name(PETSc.KSP.ConvergedReason, ksp.getConvergedReason())
            time = float(self.equation.time.value)
            raise SolveError(f"the linearised solve at time {time:.6g} failed: {cause}")

    def _refine(self, kept: _Kept) -> None:
        """Iterative refinement on the true residual, which the user's options may never test."""
        size, last = self._b.norm(), np.inf
        wanted = _LINEAR_SLACK * self._tolerance * size
        kept.ksp.setInitialGuessNonzero(False)
        while True:
            with blamed_on_options(self.given):
                self._jacobian.mult(self._x, self._f)
            self._f.aypx(-1, self._b)
            if not wanted < (left := self._f.norm()) < 0.9 * last:
                break
            self._krylov(kept, self._f, self._correction)
            self._x.axpy(1, self._correction)
            last = left
        if not np.isfinite(left):
            raise SolveError("the linearised solve is not finite")
        if left > max(wanted, _ROUNDING * size):
            raise self._inexact(f"leave a linear solve with a residual of {left / size:.1g}")

    def _inexact(self, fault: str) -> InputError:
        return InputError(
            f"the PETSc options {spelt(self.given)} {fault}, so the answer would be wrong; "
            "remove them, or choose a solver that converges"
        )

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
        state = x.array_r
        self.equation.set_state(state if self.states.comm.size == 1 else self.states.spread(state))
        with np.errstate(all="ignore"):
            residual = self.states.collect(self.operator.residual())
            residual *= self._tau
            residual += self.states.mass * (state - self._base)
        residual[self._fixed_owned] = 0
        f.array_w[:] = residual

    def _diagonal(self, derivative: Derivative) -> np.ndarray:
        """What the nodal terms add to the owned diagonal."""
        if derivative.diagonal is None:
            return np.zeros(self.states.owned)
        diagonal = self._tau * self.states.collect(derivative.diagonal)
        diagonal[self._fixed_owned] = 0
        # Where τ × the growth rate reaches 1, the stage has only spurious roots. NaN fails the
        # solve on every rank without further communication.
        if (outrun := diagonal <= -self.states.mass).any():
            diagonal[outrun], self._outrun = np.nan, True
        return diagonal

    def _slope(self) -> Derivative:
        return self.operator.lagged() if self._lagging else self.operator.derivative("rho")

    def _update(self, snes: PETSc.SNES) -> None:
        """Reuse the Jacobian if it has just cut the residual sharply, or solved in one step."""
        before, self._norm = self._norm, snes.getFunctionNorm()
        if snes.getIterationNumber():
            serves = self._norm <= _SHARP_FALL * before
        else:
            serves = abs(self._tau - self._served_tau) <= 1e-12 * self._tau
        if self.operator.semilinear or not serves:
            self._load_jacobian()

    def _load_jacobian(self, transpose: bool = False) -> None:
        derivative, steady = self._slope(), self.operator.steady
        if stale := not (steady and abs(self._tau - self._loaded_tau) <= 1e-12 * self._tau):
            entries, self._loaded_tau = derivative.entries, self._tau
            if entries is not None and transpose and not steady:
                entries = entries.take(self.pattern.mirror, mode="clip")
            np.multiply(0 if entries is None else entries, self._tau, out=self._entries)
            self._entries[self._uncoupled] = 0
        if not self.operator.semilinear:
            if (links := derivative.links) is not None:
                links = self.pattern.mirrored(links) if transpose else links
                np.multiply(links, self._tau, out=self._links)
                self._links[self._fixed_links] = 0
            np.add(self.states.mass, self._diagonal(derivative), out=self._on_diagonal)
            self._jacobian.setValuesCOO(self._values)
            return
        if stale:
            self._on_diagonal[:] = self.states.mass
            self._jacobian.setValuesCOO(self._values)
            self._jacobian.getDiagonal(self._b)
            self._steady_diagonal = self._b.array_r.copy()
        self._b.array_w[:] = self._steady_diagonal + self._diagonal(derivative)
        self._jacobian.setDiagonal(self._b)

    def _solver_for_tau(self) -> _Kept:
        key = round(100 * np.log(self._tau))
        if key in self._kept and self._kept[key].wasted > _REBUILD_COST:
            self._kept.pop(key).destroy()
        if key not in self._kept:
            if len(self._kept) >= _MOST_KEPT[self.equation.space.dim]:
                self._kept.popitem(last=False)[1].destroy()
            self._kept[key] = self._new_solver()
        self._kept.move_to_end(key)
        return self._kept[key]

    def _new_solver(self) -> _Kept:
        """Freeze the symmetric part of each species' own block as the preconditioner."""
        states, pattern, space = self.states, self.pattern, self.equation.space
        derivative = self._slope()
        own = self._coupled & ((pattern.rows - pattern.columns) % states.count == 0)
        entries = np.nan_to_num(0.0 if derivative.entries is None else derivative.entries) * (
            self._tau * own
        )
        entries = (entries + entries.take(pattern.mirror)) / 2
        spreading = pattern.matrix(entries).diagonal()
        ratios = states.split(states.collect(spreading) / states.mass)
        stiffness = max(total(space.comm, own) for own in ratios) / space.vertex_count
        options = step_options(space, stiffness, self.operator.semilinear, self.solver)

        frozen = None
        if options["ksp_type"] not in ("preonly", "none"):
            # Right angles give entries that are zero but for rounding; they would only add fill.
            # The choice must be symmetric, or PETSc's nested dissection never returns.
            sizes = np.abs(spreading) + states.mass_share
            least = 1e-12 * (sizes[pattern.rows] + sizes[pattern.columns])
            chosen = np.flatnonzero(np.abs(entries) > least)
            nodal = np.maximum(np.nan_to_num(self._diagonal(derivative)), -0.5 * states.mass)
            frozen = pattern.petsc_matrix(chosen)
            frozen.setValuesCOO(np.concatenate([entries[chosen], states.mass + nodal]))
            frozen.setOption(PETSc.Mat.Option.SYMMETRIC, True)

        # PETSc holds the callbacks; a strong reference would keep this object alive for ever.
        me = weakref.proxy(self)
        snes = PETSc.SNES().create(space.comm)
        snes.setFunction(lambda *arguments: me._residual(*arguments), self._f)
        snes.setJacobian(
            lambda snes, *_: me._update(snes), self._jacobian, frozen or self._jacobian
        )
        configure(snes, options)
        return _Kept(snes, frozen)
