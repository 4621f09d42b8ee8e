class Violation(AssertionError):
    """A rule of the fleet is broken."""


class Verdict:
    """Checks run inside the product, which would swallow their errors. So the first failure is kept here."""

    def __init__(self):
        self.failure = None

    def fail(self, failure):
        self.failure = self.failure or (failure if isinstance(failure, Exception) else Violation(failure))

    def require(self, holds, failure):
        if not holds:
            self.fail(failure)

    def check(self):
        if self.failure:
            raise self.failure
