"""Groups that share a network, and depart from it where their data insist."""
