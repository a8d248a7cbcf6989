"""Methods: generators that yield points and are sent their values. None calls the oracle."""
