"""What a reader tells the user about a book that it could still read."""

from dataclasses import dataclass, field

from ..support.errors import InputError, warn_of_input


@dataclass
class Notes:
    """Each note is given once. With `strict`, a doubt is an error."""

    strict: bool = False
    _given: set[str] = field(default_factory=set)

    def tell(self, message: str, topic: str | None = None) -> None:
        """Says how the book was read. Of the notes on one `topic`, only the first is given."""
        if (topic or message) not in self._given:
            self._given.add(topic or message)
            warn_of_input(message)

    def doubt(self, message: str, topic: str | None = None) -> None:
        """Reports input that can be priced, but is probably a mistake."""
        if self.strict:
            raise InputError(f"{message} (an error under --strict, or strict=True)")
        self.tell(message, topic)


class Silent(Notes):
    """For a book or a market that is read again, whose notes have been given."""

    def tell(self, message: str, topic: str | None = None) -> None:
        return
