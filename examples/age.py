"""A metric of your own: the Age of Information, or how long ago each user last got data through."""

from torch import Tensor

import mmlearn


class Age(mmlearn.Metric):
    name, lower_is_better = "age_of_information", True
    label, unit = "Age of Information", "slots"

    def in_slot(self, outcome: mmlearn.SlotRecord, memory: dict) -> Tensor:
        age = memory["age"] = (memory.get("age", 0) + 1) * (outcome.delivered == 0).float()
        return age.mean(1)

    def warm_up_slots(self, system: mmlearn.System) -> int:
        """Every age starts at 0, so the counting waits for four rounds of all the users."""
        return 4 * system.users // system.scheduled

    def offered_fields(self, memory: dict, system: mmlearn.System) -> dict:
        """Lets schedulers and networks read each user's age, as `drops.information_age`."""
        return {"information_age": memory.get("age", 0)}
