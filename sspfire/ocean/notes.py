"""What reading a file has found, what it had to assume, and what the user is to be warned of."""


class Notes:
    """Lines for `print(flow)`, and warnings. Each is kept once, in the order in which it came."""

    def __init__(self) -> None:
        self.found: dict[str, None] = {}
        self.assumed: dict[str, None] = {}
        self.warnings: dict[str, None] = {}

    def find(self, fact: str) -> None:
        """Note something that the file declares, or that its model's layout settles."""
        self.found[fact] = None

    def assume(self, guess: str) -> None:
        """Note a guess from names or from values."""
        self.assumed[guess] = None

    def doubt(self, guess: str, cure: str) -> None:
        """Note a guess that may well give a wrong flow, and warn of it with a way to settle it."""
        self.assume(guess)
        self.warnings[f"read_flow: {guess}. {cure}"] = None
