"""What a user is told beside a result. Inside the package these are values; documents hold their sentences."""

from collections.abc import Collection
from dataclasses import dataclass

NOTICE_LEVEL = 25  # in the log: above progress, and below a warning


@dataclass(frozen=True)
class Remedy:
    """One sentence of advice, and the options that it needs, by their names in Python."""

    text: str
    needs: tuple[str, ...] = ()


@dataclass(frozen=True)
class Remark:
    """A fact and its remedies. Code that must tell one kind from another declares a subclass, and never reads text."""

    fact: str
    remedies: tuple[Remedy, ...] = ()

    def sentence(self, refused: Collection[str] = ()) -> str:
        """Without the remedies that need an option which the command refuses."""
        usable = (remedy.text for remedy in self.remedies if not any(option in refused for option in remedy.needs))
        return " ".join([self.fact, *usable])


class Notice(Remark):
    """Something that was done for the user, such as attaching a core potential."""


class Doubt(Remark):
    """A reason to distrust the result: a warning."""
