"""New data for a model in time, as each plan over a receding horizon needs."""

from abc import abstractmethod

from ..basics.checks import Array
from ..errors import InputError
from ..fem.interpolation import FieldData
from ..fem.series import initial_values
from ..objectives.goal import Goal
from .formulation import Formulation
from .mesh_model import MeshModel


class UpdatableModel(MeshModel):
    formulation: Formulation
    _goal: Goal | None = None

    def update(
        self,
        *,
        initial: FieldData | None = None,
        target: FieldData | None = None,
        final_target: FieldData | None = None,
    ) -> None:
        """Replace some data, and keep all compiled forms, matrices and factors. Collective.

        Time still starts at 0. Earlier results can serve as `start`, but can no longer be rounded.

        Args:
            initial: y(0), such as `result.state[n]` or a measured state.
            target, final_target: In place of those that the model has.
        """
        self.check_open()
        given = {"initial": initial, "target": target, "final_target": final_target}
        for name, data in given.items():
            if data is not None:
                self._unknowns.refuse_in(data, name, "Give a copy of its values")
        space, first = self._space, None
        if initial is not None:
            first = initial_values(space, initial, "the initial state", self._clock)
        if target is not None or final_target is not None:
            if self._goal is None:
                raise InputError("the model tracks no target, so it cannot take a new one")
            self._goal.replace_targets(target, final_target)
        self.formulation.arguments.change(**{k: v for k, v in given.items() if v is not None})
        self.revision += 1
        self._take_up_data(first)

    @abstractmethod
    def _take_up_data(self, initial: Array | None) -> None:
        """The goal's targets, and that initial state if any."""
