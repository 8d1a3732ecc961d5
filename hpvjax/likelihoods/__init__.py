"""How a study's rows are held against the model. Each likelihood is one class."""

from hpvjax.likelihoods.base import Likelihood
from hpvjax.likelihoods.intervals import IntervalsLikelihood
from hpvjax.likelihoods.paper import PaperLikelihood

LIKELIHOODS: dict[str, type[Likelihood]] = {
    "paper": PaperLikelihood,
    "intervals": IntervalsLikelihood,
}
