"""The bearer tokens that a server accepts."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Tokens:
    """The operator's token allows everything. The client's allows deciding, reporting and reading the policy."""

    operator: str | None = field(default=None, repr=False)
    client: str | None = field(default=None, repr=False)

    def __bool__(self) -> bool:
        return bool(self.operator or self.client)
