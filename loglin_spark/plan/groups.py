"""The plan for many groups: where the work on each one runs."""

TASK_CODES = 50_000_000
"""A group with more answers than this would not fit into a worker's memory."""
_WORTH_PROCESSES = 500
"""Groups times variables. Below this, processes would take longer to start than they save."""


def worth_processes(groups: int, variables: int) -> bool:
    """Much of a group's task is Python's own work on each of its terms, which threads cannot share."""
    return groups * variables >= _WORTH_PROCESSES
