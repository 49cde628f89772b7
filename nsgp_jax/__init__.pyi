from . import kernels
from .core.data import Data, Sites
from .core.parameters import Parameter
from .core.projection import project
from .errors import FitError, InputError
from .evaluate.comparison import annealed_likelihood, compare
from .evaluate.cross_validation import cross_validate
from .evaluate.network import design
from .evaluate.scores import score
from .evaluate.screening import screen
from .fitting.auto import Auto
from .fitting.fit import fit
from .fitting.regressor import Regressor
from .inference.common.result import Fit
from .inference.traceable import fit_batch, numpyro_model, posterior
from .io.datasets import load_dataset
from .io.fits import load, save, to_arviz
from .io.read import read_data, read_sites
from .io.write import to_geopandas
from .model.families import convolution, deformation, gp, shp
from .model.model import Model
from .parts.correlations import Correlation, Matern, Weighted
from .parts.flows import Flow
from .parts.means import Mean
from .parts.noises import Nugget
from .parts.sums import Blend, Sum
from .parts.variances import KnownVariance, VarianceField
from .parts.warps import NormalCdf, ThinPlate, Warp
from .prediction.process import Prediction, predict
from .prediction.simulation import simulate
from .prediction.structure import covariance, site_effects, variance_field, warp
from .report import plots
from .report.fit import write_report
from .solvers.vecchia import Vecchia
from .studies import load_study, run_study

__all__ = [
    "Auto",
    "Blend",
    "Correlation",
    "Data",
    "Fit",
    "FitError",
    "Flow",
    "InputError",
    "KnownVariance",
    "Matern",
    "Mean",
    "Model",
    "NormalCdf",
    "Nugget",
    "Parameter",
    "Prediction",
    "Regressor",
    "Sites",
    "Sum",
    "ThinPlate",
    "VarianceField",
    "Vecchia",
    "Warp",
    "Weighted",
    "annealed_likelihood",
    "compare",
    "convolution",
    "covariance",
    "cross_validate",
    "deformation",
    "design",
    "fit",
    "fit_batch",
    "gp",
    "kernels",
    "load",
    "load_dataset",
    "load_study",
    "numpyro_model",
    "plots",
    "posterior",
    "predict",
    "project",
    "read_data",
    "read_sites",
    "run_study",
    "save",
    "score",
    "screen",
    "shp",
    "simulate",
    "site_effects",
    "to_arviz",
    "to_geopandas",
    "variance_field",
    "warp",
    "write_report",
]
