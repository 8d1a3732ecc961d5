"""The likelihoods, which compare a study's rows of data with the model.

Each is one subclass of `Likelihood`, listed here under the name that a study gives it.
"""

from hpvjax.likelihoods.base import Likelihood
from hpvjax.likelihoods.intervals import IntervalsLikelihood
from hpvjax.likelihoods.paper import PaperLikelihood

LIKELIHOODS: dict[str, type[Likelihood]] = {
    "paper": PaperLikelihood,
    "intervals": IntervalsLikelihood,
}
