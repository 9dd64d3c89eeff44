"""A plan, and its forms as text and HTML."""

from __future__ import annotations

from dataclasses import dataclass

from .._base.display import Result, Rows, counted, html_paragraphs, html_table, number, text_table

OURS, FIXED, UNIFORM = "adaptive", "half for the control", "uniform split"


@dataclass(frozen=True)
class Need:
    """What a design takes. The figures are None if no number of users is enough."""

    design: str
    users: int | None
    days: int | None
    """Until the last outcome is in. None without the daily users."""
    cost: float | None


@dataclass(frozen=True)
class Plan(Result):
    """For a precision, the fields that end in `users` are medians. For an effect, they give its
    power. None means more than can be simulated."""

    precision: float
    uniform_users: int | None
    adaptive_users: int | None
    """With batches of `batch_size`."""
    batch_size: int
    ideal_users: int
    """With the best design known from the start, in large samples."""
    users_by_batch_size: dict[int, int | None]
    notes: tuple[str, ...] = ()
    """What was assumed, and how much of a pilot was used."""
    effect: float | None = None
    power: float = 0.8
    """The share of runs that find the effect, or reach the precision, within `needs`."""
    needs: tuple[Need, ...] = ()
    """Ours with the automatic schedule, the fixed split if there is a control, and the uniform."""
    is_sensible: bool = True
    """False if the nudges are too weak for this in a year, or with ten million users."""
    within_reach: float | None = None
    """If so, about the effect or the precision that those would give."""

    @property
    def budget(self) -> int | None:
        return self.needs[0].users

    @property
    def days(self) -> int | None:
        return self.needs[0].days

    def to_dict(self) -> dict[str, object]:
        return super().to_dict() | {"budget": self.budget, "days": self.days}

    def rows(self, table: str = "users") -> Rows:
        """As flat dicts: the "users" of each design and batch size, or the "needs"."""
        if table == "needs":
            return Rows.of(self.needs)
        designs = {
            UNIFORM: self.uniform_users,
            **{f"adaptive, batches of {n:,}": need for n, need in self.users_by_batch_size.items()},
            "ideal, if all were known": self.ideal_users,
        }
        return Rows({"design": design, "users": users} for design, users in designs.items())

    def __str__(self) -> str:
        return f"{self._title()}\n{text_table(self._cells())}\n{self._advice()}"

    def _repr_html_(self) -> str:
        title, advice = html_paragraphs([self._title()]), html_paragraphs([self._advice()])
        return f"<div>{title}{html_table(self._cells())}{advice}</div>"

    def _title(self) -> str:
        if self.effect is None:
            return f"For a 95% interval of ±{self.precision:g} in {100 * self.power:g}% of runs:"
        return f"To find an effect of {self.effect:g} in {100 * self.power:g}% of runs:"

    def _cells(self) -> list[list[str]]:
        columns = ["users"]
        columns += [name for name in ("days", "cost") if any(getattr(n, name) for n in self.needs)]
        cells = [["design", *columns]]
        for need in self.needs:
            values = (getattr(need, name) for name in columns)
            cells.append([need.design, *("too many" if v is None else _amount(v) for v in values)])
        return cells

    def _advice(self) -> str:
        if not self.is_sensible:
            advice = (
                "For this goal, the nudges are too weak for any sensible budget. Look for more "
                "traffic, a calmer outcome or stronger nudges: twice the lift takes a quarter of "
                "the users."
            )
            if self.within_reach is None:
                return advice
            wanted = "a precision of ±" if self.effect is None else "an effect of "
            return f"{advice} Within reach is about {wanted}{number(self.within_reach, 2)}."
        time = f", which takes about {counted(self.days, 'day')}" if self.days else ""
        return f"Take budget = {self.budget}{time}, and leave batch_size out."


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 or value == int(value) else number(value, 2)
