"""The size and kind of the search for a model's parameters."""

from dataclasses import dataclass

from nwbcomp.core.errors import InputError
from nwbcomp.core.units import check_integer

OPTIMISERS = ("guided", "genetic")

_FEWEST_CANDIDATES = 4  # A guided child combines its parent, a leader and two others.


@dataclass(frozen=True)
class Budget:
    """The size and kind of the search for one channel set.

    Parameters
    ----------
    population : int
        The number of candidate models in each generation, which is at least 4.
    generations : pair of int
        The number of generations in the first stage, which compares seven of the target step's
        features, and in the second stage, which compares all twelve.
    seeds : int
        The number of independent searches in each stage.
    optimiser : str
        ``"guided"`` for differential evolution, or ``"genetic"`` for the white paper's genetic
        algorithm, with the operators and rates of Allen's software.
    logarithmic : bool
        Whether parameters are searched on a logarithmic scale. Allen's software uses a linear one.

    Examples
    --------
    >>> Budget.named("paper").simulations
    6012000
    """

    population: int = 80
    generations: tuple[int, int] = (40, 160)
    seeds: int = 4
    optimiser: str = "guided"
    logarithmic: bool = True

    def __post_init__(self) -> None:
        if self.optimiser not in OPTIMISERS:
            raise InputError(f"{self.optimiser!r} is not an optimiser. Use guided or genetic.")
        if not (isinstance(self.generations, tuple) and len(self.generations) == 2):
            raise InputError(
                "The generations are not a pair. Give a number for each stage, as in (40, 160)."
            )
        check_integer(self.population, "The population", _FEWEST_CANDIDATES)
        check_integer(self.seeds, "The number of seeds", 1)
        for count in self.generations:
            check_integer(count, "The number of generations", 0)

    @classmethod
    def named(cls, budget: "str | Budget") -> "Budget":
        """Return the preset budget that has a given name.

        Parameters
        ----------
        budget : {"quick", "default", "paper"} or Budget
            The preset's name. A `Budget` is returned as it is.
        """
        if isinstance(budget, Budget):
            return budget
        if not isinstance(budget, str) or budget not in PRESETS:
            raise InputError(f"{budget!r} is not a budget. Use one of {', '.join(PRESETS)}.")
        return PRESETS[budget]

    @property
    def simulations(self) -> int:
        """The number of candidate models that the search evaluates."""
        return self.population * self.seeds * (sum(self.generations) + 2)


PRESETS = {
    "quick": Budget(50, (30, 70), 1),
    "default": Budget(),
    "paper": Budget(1200, (500, 500), 5, "genetic", logarithmic=False),
}
