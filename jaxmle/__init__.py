"""Maximum-likelihood estimation in JAX."""

from jaxmle import datasets
from jaxmle.fitting.diagnosis import FitWarning
from jaxmle.fitting.fit import fit
from jaxmle.fitting.result import Fit
from jaxmle.models.binomial import Binomial
from jaxmle.models.custom import Likelihood
from jaxmle.models.data import Data, DataError
from jaxmle.models.evaluate import hessian, information, loglik, score
from jaxmle.models.links import Link
from jaxmle.numerics.loop import Status
from jaxmle.solvers.gsc import GSC
from jaxmle.solvers.newton import FisherScoring, Newton
