"""The five papers, as the help of each model cites them."""

SIGNALS = (
    "E. Sopin, K. Ageev and K. Samouylov, Approximate analysis of the limited resources queuing system with signals, "
    "ECMS 2019, doi:10.7148/2019-0462."
)
OVERFLOW = (
    "M. Głąbowski, D. Kmiecik and M. Stasiak, Modelling overflow systems with queuing in primary resources, "
    "QShine 2018, doi:10.1007/978-3-030-14413-5_12."
)
FRACTIONAL = (
    "T. B. Ravaliminoarimalalason, M. Rakotomalala and F. Randimbindrainibe, Distribution of occupied resources "
    "on a fractional resource sharing in a queueing system, Int. J. Operational Research 49 (2024), "
    "doi:10.1504/IJOR.2024.136003."
)
RETRIAL = (
    "J. Sztrik, Asymptotic methods in performance modelling of finite-source retrial queues with collisions and "
    "their applications in smart city networks, EURO 2019."
)
PRIORITY = (
    "Melikov, Rustamov, Jafarzade and Sztrik, Analysis of queueing models with state-dependent jump priorities, "
    "DCCN 2015."
)


def system_of(paper: str) -> str:
    """Return the citation for a model that solves the system of `paper` by another method than the paper's."""
    return f"The method is not the paper's. The system is that of {paper}"
