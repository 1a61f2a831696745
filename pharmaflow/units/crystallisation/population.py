"""What the two forms of the population balance share. They are in moments.py and size_classes.py."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from pharmaflow.flowsheet.aliases import Expr, PyomoBlock
from pharmaflow.flowsheet.model.builder import Rule, UnitBuilder
from pharmaflow.flowsheet.streams import key_of
from pharmaflow.units.crystallisation.kinetics import Growth


class Population(ABC):
    """Inside `build`: the crystals of one solute in a whole vessel, as the states `block.content` under `keys`."""

    keys: tuple[str, ...]

    def __init__(self, block: PyomoBlock, sheet: UnitBuilder, solute: str, mass_factor: Rule, mass_floor: Expr) -> None:
        """`mass_factor` is a crystal's mass over the cube of its length."""
        self.block, self.sheet, self.solute = block, sheet, solute
        self.mass_factor, self.mass_floor, self.solid = mass_factor, mass_floor, key_of(solute, "solid")

    @abstractmethod
    def add_balance(self, growth: Growth, shrinkage_rate: Rule) -> None:
        """Add `block.crystallising`, the net mass flow from the liquid to the solid, and what `generation` needs.

        The block has `growth_rate` and `nucleation_rate`. `shrinkage_rate` is zero unless the liquid is undersaturated.
        """

    @abstractmethod
    def generation(self, key: str, t: float) -> Expr:
        """What nucleation, growth and dissolution add to one of `keys`."""

    @abstractmethod
    def moment(self, order: int, amounts: Mapping[str, Expr]) -> Expr:
        """A moment of the crystals, from the amounts under `keys`."""

    @abstractmethod
    def of_one_size(self, length: Expr) -> dict[str, Expr]:
        """The amounts for crystals of one length, with a μ₃ of one."""

    @abstractmethod
    def exponential(self, mean_length: Expr) -> dict[str, Expr]:
        """The amounts for the distribution of an ideal MSMPR, with a μ₃ of one."""

    @abstractmethod
    def scale(self, key: str) -> Expr:
        """A typical amount for a μ₃ of one, for tolerances."""

    def contents(self, t: float) -> dict[str, Expr]:
        return {key: self.block.content[key, t] for key in self.keys}
