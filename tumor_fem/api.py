"""The public interface, which `tumor_fem` exposes. Everything else may change."""

from tumor_fem.case.case_file import load_case
from tumor_fem.errors import InputError, SolveError
from tumor_fem.inverse.gradient_check import check_gradient
from tumor_fem.inverse.one_visit.infiltration import infiltration
from tumor_fem.inverse.open_objective import Objective
from tumor_fem.inverse.reconstruction import reconstruct
from tumor_fem.inverse.result import Result, Views
from tumor_fem.inverse.unknowns import Unknown
from tumor_fem.io.dolfinx_mesh import box_mesh, read_mesh
from tumor_fem.io.store.priors import load_cohort
from tumor_fem.io.store.results import load_result
from tumor_fem.model.equation import Model
from tumor_fem.model.scan_errors import ScanErrors
from tumor_fem.model.species import Species
from tumor_fem.model.treatment import Chemotherapy, Radiotherapy, Surgery
from tumor_fem.observations.observation import Observation
from tumor_fem.predict.backtest import backtest
from tumor_fem.predict.comparison import compare
from tumor_fem.predict.forecast import forecast
from tumor_fem.predict.holdout import hold_out
from tumor_fem.predict.scan_design import design
from tumor_fem.predict.simulation import relative_error, simulate, values_at
from tumor_fem.report.backtest_page import save_backtest
from tumor_fem.report.comparison import draw_comparison
from tumor_fem.report.notebook import result_figure, result_html
from tumor_fem.report.progress import Progress
from tumor_fem.report.ranking_page import save_comparison
from tumor_fem.report.saving import save_result
from tumor_fem.solvers.options import Solver
from tumor_fem.study.cohort import cohort

Result.views = Views(result_html, result_figure)

__all__ = [
    "Chemotherapy",
    "InputError",
    "Model",
    "Objective",
    "Observation",
    "Progress",
    "Radiotherapy",
    "Result",
    "ScanErrors",
    "SolveError",
    "Solver",
    "Species",
    "Surgery",
    "Unknown",
    "backtest",
    "box_mesh",
    "check_gradient",
    "cohort",
    "compare",
    "design",
    "draw_comparison",
    "forecast",
    "hold_out",
    "infiltration",
    "load_case",
    "load_cohort",
    "load_result",
    "read_mesh",
    "reconstruct",
    "relative_error",
    "save_backtest",
    "save_comparison",
    "save_result",
    "simulate",
    "values_at",
]
