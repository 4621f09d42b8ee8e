"""A seeded family of ordinary files, each with its right reading. Run as a script, it reads them with any release."""

import json
import logging
import random
import sys
from collections import Counter
from itertools import product
from pathlib import Path

NAMES = {
    "paths": [f"/v/{n}.mp4" for n in range(12)],
    "queries": [f"/watch?v=id{n}" for n in range(12)],
    "urls": [f"https://tv.example/v/{n}.mp4" for n in range(12)],
    "ids": [str(1000 + 37 * n % 101) for n in range(12)],
    "ranks": [str(n) for n in range(1, 13)],
    "titles": [f"The {word} Garden" for word in "Red Old Last Long Wet Dry Far Near Top Low New Odd".split()],  # noqa: SIM905
    "numbered": [f"Episode {n} of 12" for n in range(12)],
    "clocks": [f"News at {10 + n}:30" for n in range(12)],
    "years": [f"Film {n} ({1990 + n})" for n in range(12)],
    "accents": [f"Été à Köln {chr(65 + n)}" for n in range(12)],
}
_REQUEST = '[01/Mar/2025:10:00:00 +0000] "GET {name} HTTP/1.1" 200 512'
# Each is a header and a row. A trace has a row for each request, and a table one for each name.
TRACES = {
    "lines": ("", "{name}"),
    "csv": ("time,name\n", "{time},{name}"),
    "csv-url": ("timestamp,url,bytes\n", "{time},{name},512"),
    "csv-user": ("user,item,timestamp\n", "u{user},{name},{time}"),
    "bare": ("", "{time},{name}"),
    "jsonl": ("", '{{"ts": {time}, "url": "{name}"}}'),
}
LOGS = {
    "common": ("", "10.0.0.{user} - - " + _REQUEST),
    "combined": ("", "10.0.0.{user} - bob " + _REQUEST + ' "-" "Mozilla/5.0"'),
    "empty-user": ("", '10.0.0.{user} - "" ' + _REQUEST),
    "forwarded": ("", '"10.0.0.{user}, 10.0.1.1" - - ' + _REQUEST),
    "host": ("", "tv.example:443 10.0.0.{user} - - " + _REQUEST),
}
TABLES = {
    "csv": ("name,count\n", "{name},{count}"),
    "tsv": ("title\tviews\n", "{name}\t{count}"),
    "semicolons": ("views;file\n", "{count};{name}"),
    "bare": ("", "{name},{count}"),
    "uniq": ("", "{count:>7} {name}"),
    "jsonl": ("", '{{"name": "{name}", "hits": {count}}}'),
}


def write_all(folder):
    """Returns the right counts, by file name."""
    draw = random.Random(0)
    right = {}

    def write(name, layout, rows, counts):
        header, row = layout
        (folder / name).write_text(header + "".join(row.format(**values) + "\n" for values in rows), encoding="utf-8")
        right[name] = dict(counts)

    for (kind, names), (shape, weights) in product(
        NAMES.items(), {"steep": [1 / n for n in range(1, 13)], "flat": [1] * 12}.items()
    ):
        requests = draw.choices(names, weights, k=300)
        counts = Counter(requests)
        events = [{"name": x, "time": 1_700_000_000 + n, "user": draw.randrange(9)} for n, x in enumerate(requests)]
        for style, layout in (TRACES | (LOGS if kind == "paths" else {})).items():
            write(f"trace-{style}-{kind}-{shape}", layout, events, counts)
        for style, layout in TABLES.items():
            write(f"table-{style}-{kind}-{shape}", layout, [{"name": x, "count": counts[x]} for x in names], counts)
    return right


def read_all(folder):
    import cachecast

    logging.disable(logging.WARNING)
    found = {}
    for path in folder.iterdir():
        try:
            popularity = cachecast.read_popularity(path)
            found[path.name] = dict(zip(popularity.names, popularity.weights.tolist(), strict=True))
        except cachecast.InputError as error:
            found[path.name] = str(error)
    return found


if __name__ == "__main__":
    print(json.dumps(read_all(Path(sys.argv[1]))))
