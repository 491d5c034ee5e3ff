"""What the statistics ask of an engine: keep blocks, sum over them, and run independent tasks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, Generic, Self, TypeVar

Block = TypeVar("Block")
Other = TypeVar("Other")
Result = TypeVar("Result")

# A program yields a function of one block, is sent its sum over all blocks, and at last returns a result.
# Written so, one solver runs in process, whole inside a task, or in step with others over a cluster.
Program = Generator[Callable[[Any], Any], Any, Result]


def add(left: Any, right: Any) -> Any:
    """The sum of two partial results: tuples by position, dicts by key, and None as nothing."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, tuple):
        parts = [add(a, b) for a, b in zip(left, right, strict=True)]
        return type(left)(*parts) if hasattr(left, "_fields") else tuple(parts)
    if isinstance(left, dict):
        return left | {key: add(left.get(key), value) for key, value in right.items()}
    return left + right


def total(parts: Iterable[Any]) -> Any:
    result = None
    for part in parts:
        result = add(result, part)
    return result


def _apply_all(functions: Sequence[Callable[[Any], Any]], block: Any) -> tuple[Any, ...]:
    return tuple(function(block) for function in functions)


class Blocks(ABC, Generic[Block]):
    """A collection of Python objects, each a few megabytes, in no particular order."""

    engine: "Engine"

    @abstractmethod
    def map(self, function: Callable[[Block], Iterable[Other]]) -> "Blocks[Other]":
        """Replace each block by any number of others. Runs anew on each use, until kept."""

    @abstractmethod
    def keep(self) -> "Blocks[Block]":
        """The same blocks, computed once. They last until released, or until the engine closes."""

    @abstractmethod
    def release(self) -> None:
        """Free what `keep` and `tasks` hold."""

    @abstractmethod
    def union(self, other: "Blocks[Block]") -> "Blocks[Block]": ...

    @abstractmethod
    def sum(self, function: Callable[[Block], Any]) -> Any:
        """The `add` of the function over all blocks, in one pass. None if there are no blocks."""

    @abstractmethod
    def numbered(self, length: Callable[[Block], int]) -> "Blocks[tuple[int, Block]]":
        """Each block after the total length of those that were read before it."""

    @abstractmethod
    def collect(self) -> Iterator[Block]:
        """Every block, brought to this process."""

    def collect_from_processes(self) -> Iterator[Block]:
        """The same, where making the blocks is long work for Python itself, which threads cannot share."""
        return self.collect()

    @abstractmethod
    def sum_each(
        self,
        items: Sequence[Other],
        function: Callable[[list[Block], Other], Any],
        finish: Callable[[Any, Other], Result],
        size: float,
    ) -> list[Result]:
        """For each item, `finish` of the sum over partitions of `function(their blocks, item)`, in one pass.

        `size` bounds the bytes of all the sums. Large sums are finished away from the driver.
        """

    @abstractmethod
    def shuffle(
        self,
        buckets: int,
        split: Callable[[Block], Iterable[tuple[int, Any]]],
        merge: Callable[[list[Any]], Iterable[Other]],
    ) -> "Blocks[Other]":
        """Cut blocks into (bucket, piece), and make new blocks from all the pieces of each bucket."""

    @abstractmethod
    def tasks(
        self, function: Callable[["Blocks[Block]", Other], Result], items: Sequence[Other]
    ) -> list[Result]:
        """Run `function(all the blocks, item)` for each item, in parallel, each on an in-process engine."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.release()

    def run(self, program: Program[Result]) -> Result:
        return self.run_in_step([program])[0]

    def run_in_step(self, programs: Sequence[Program[Result]]) -> list[Result]:
        """Run the programs here, with one pass serving the next request of them all."""
        results: dict[int, Result] = {}
        answers: dict[int, Any] = dict.fromkeys(range(len(programs)))
        while answers:
            requests = {}
            for number, answer in answers.items():
                try:
                    requests[number] = programs[number].send(answer)
                except StopIteration as stop:
                    results[number] = stop.value
            sums = self.sum(partial(_apply_all, list(requests.values()))) if requests else ()
            answers = dict(zip(requests, sums, strict=True))
        return [results[number] for number in range(len(programs))]


class Engine(ABC):
    """Use as a context manager: on exit it frees all that it kept."""

    name: str
    on_this_machine: bool = True
    seconds_per_pass: float
    """What any pass costs before it has done any work."""

    @abstractmethod
    def distribute(self, blocks: Sequence[Block]) -> Blocks[Block]: ...

    @abstractmethod
    def tasks(self, function: Callable[[Other], Result], items: Sequence[Other]) -> list[Result]:
        """`function(item)` for each item, in parallel."""

    @abstractmethod
    def buckets(self, needed: int) -> int:
        """How many buckets to shuffle into, given the fewest that would fit in memory."""

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.close()
