"""The warnings that an analysis leaves out time or impulses. They have types, so that the command can word its own."""

from __future__ import annotations

from ._wording import listed


class ChangingRatesLeftOut(UserWarning):
    def __init__(self, subject: str) -> None:
        super().__init__(subject)
        self.subject = subject

    def __str__(self) -> str:
        return (
            f'{self.finding(self.subject)} Choose the time with at={{"t": ...}}. ep.periodic_r0 takes rates that '
            "repeat, and ep.effective_r follows a whole trajectory."
        )

    def finding(self, subject: str) -> str:
        return f"The model's rates change with time; {subject} holds them as they are at t = 0."


class ImpulsesLeftOut(UserWarning):
    def __init__(self, subject: str, jumping: list[str]) -> None:
        super().__init__(subject, jumping)
        self.subject = subject
        self._jumping = jumping

    def __str__(self) -> str:
        return f"{self.finding(self.subject)} ep.periodic_r0 does, for impulses that repeat."

    def finding(self, subject: str) -> str:
        return (
            f"{subject} leaves out the impulses on {listed(self._jumping)}: it describes the equations between "
            "jumps, and does not say whether the infection persists with them."
        )
