"""How the respondents were sampled."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SamplingDesign:
    """The columns of weights and clusters, where there are any. Their values travel with the cases."""

    weight: str | None = None
    cluster: str | None = None

    @property
    def weighted(self) -> bool:
        return self.weight is not None

    @property
    def clustered(self) -> bool:
        return self.cluster is not None

    @property
    def simple(self) -> bool:
        """Whether the score's variance is the information, as it is for independent cases of equal weight."""
        return not (self.weighted or self.clustered)


SIMPLE = SamplingDesign()
