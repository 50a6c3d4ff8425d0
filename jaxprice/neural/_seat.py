from typing import Any

from jaxtyping import Array, Float

from ..control._solution import State
from ..control.games._player import Player

Controls = Float[Array, " players"]


class Seat(Player):
    """A `Player` whose control holds everybody's, of which it may choose only its own.

    The rivals' `policy(state, time)` is dear to call, and this way a sample keeps what it gave.
    """

    policy: Any

    def controls(self, state: State, control: Controls) -> Controls:
        return control

    @property
    def control_shape(self) -> tuple[int, ...]:
        return self.game.control_shape

    @property
    def control_bounds(self) -> tuple[Controls, Controls]:
        return self.game.control_bounds

    def control_window(self, state: State) -> tuple[Controls, Controls]:
        return self.game.control_window(state)

    def control_kinks(self, state: State) -> tuple[Controls, ...]:
        return self.game.control_kinks(state)
