"""Tells a query that names the file, as in `/watch?v=moons`, from one that only carries a token."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

# A site serves its titles from very few such paths.
_MOST_PATHS = 3
_FILE_ENDING = re.compile(r"\.(?!php|aspx?|ashx|jsp|cgi|do|py|pl)\w{1,5}$", re.I)
# Tokens and timestamps hardly ever come twice.
_MOST_DISTINCT = 0.8


def paths_named_by_query(targets: Sequence[str]) -> set[str]:
    """The paths whose requests would wrongly become one name without their queries."""
    with_query = [target for target in targets if "?" in target]
    queries_of: dict[str, set[str]] = defaultdict(set)
    for target in with_query:
        path, _, query = target.partition("?")
        queries_of[path].add(query)
    distinct = sum(map(len, queries_of.values()))
    if 2 * len(with_query) <= len(targets) or distinct == len(queries_of):
        return set()
    if len({target.partition("?")[0] for target in targets}) == 1:
        return set(queries_of)
    if len(queries_of) > _MOST_PATHS or distinct > _MOST_DISTINCT * len(with_query):
        return set()
    return {path for path in queries_of if not _FILE_ENDING.search(path)}


def naming_parameter(targets: Sequence[str]) -> str | None:
    """The parameter that tells most requests apart, where their paths do not."""
    values: dict[str, Counter[str]] = defaultdict(Counter)
    paths: dict[str, set[str]] = defaultdict(set)
    for target in targets:
        path, _, query = target.partition("?")
        for key, value in re.findall(r"(?:^|&)([\w.-]+)=([^&]+)", query):
            values[key][value] += 1
            paths[key].add(path)

    def names_files(key: str) -> bool:
        uses = values[key].total()
        is_usual = 2 * uses > len(targets)
        # Many paths such as `/v/12.mp4` name their files already.
        paths_are_files = sum(bool(_FILE_ENDING.search(path)) for path in paths[key]) > _MOST_PATHS
        outnumbers_paths = len(values[key]) >= 2 * len(paths[key])
        repeats = len(values[key]) <= _MOST_DISTINCT * uses
        return is_usual and outnumbers_paths and repeats and not paths_are_files

    return max(filter(names_files, values), key=lambda key: len(values[key]), default=None)
